//! The flags and environment variables that stand for keys of the config, and override the file.

use std::path::{Path, PathBuf};

use crate::config::overlay::{Overlay, TablePath};
use crate::config::{Config, parse_size};
use crate::console::{CommandError, Result};

const USUAL_FILE: &str = "terrace.toml";
const S3_PORT: u16 = 5633;
const MEMORY_QUALITY: u32 = 400;
const DISK_QUALITY: u32 = 300;

// The variables are read here and not by the parser, so that they do not concern other commands.
#[derive(clap::Args)]
pub(super) struct ConfigFlags {
    /// The config file [env: TERRACE_CONFIG] [default: memory over disk in ./terrace-data]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The HTTP address, such as 0.0.0.0:5632 [env: TERRACE_LISTEN]
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<String>,
    /// The folder for the node's state and the disk tier [env: TERRACE_DATA_DIR]
    #[arg(long, value_name = "FOLDER")]
    data_dir: Option<String>,
    /// The memory tier's size, such as 1GiB or 25%; 0 leaves it out [env: TERRACE_MEMORY]
    #[arg(long, value_name = "SIZE")]
    memory: Option<String>,
    /// The disk tier's size, such as 50GiB or 80%; 0 leaves it out [env: TERRACE_DISK]
    #[arg(long, value_name = "SIZE")]
    disk: Option<String>,
    /// Fetch missing keys from this http://, https:// or s3:// URL [env: TERRACE_ORIGIN]
    #[arg(long, value_name = "URL")]
    origin: Option<String>,
    /// Serve these buckets, such as lake,logs-*, as an S3 endpoint on port 5633 [env: TERRACE_S3]
    #[arg(long, value_name = "BUCKETS")]
    s3: Option<String>,
    /// Allow listening beyond loopback with no token or rule [env: TERRACE_OPEN]
    #[arg(long)]
    open: bool,
}

/// A value, and the flag or variable that gave it.
struct Setting {
    source: String,
    value: String,
}

/// An empty variable counts as unset, as a template leaves it.
fn variable(name: &str) -> Result<Option<Setting>> {
    let Some(value) = std::env::var_os(name).filter(|value| !value.is_empty()) else {
        return Ok(None);
    };
    let value = value
        .into_string()
        .map_err(|_| CommandError::usage(format_args!("{name} is not UTF-8")))?;
    Ok(Some(Setting { source: name.to_owned(), value }))
}

/// The flag `--name`, or else its variable.
fn setting(name: &str, flag: Option<String>) -> Result<Option<Setting>> {
    match flag {
        Some(value) => Ok(Some(Setting { source: format!("--{name}"), value })),
        None => variable(&format!("TERRACE_{}", name.to_uppercase().replace('-', "_"))),
    }
}

impl ConfigFlags {
    /// The port that the environment asks for, unless a flag names the whole address.
    pub fn port_variable(&self) -> Result<Option<u16>> {
        let port = variable("TERRACE_PORT")?.filter(|_| self.listen.is_none());
        // Kubernetes and Docker's links set it to tcp://HOST:PORT for a service named terrace.
        let port = port.filter(|port| !port.value.contains("://"));
        let wrong = |_| CommandError::usage("TERRACE_PORT must be a number from 0 to 65535");
        port.map(|port| port.value.trim().parse().map_err(wrong)).transpose()
    }

    /// The config, and whether a file or any setting was given for it.
    pub fn config(self) -> Result<(Config, bool)> {
        let from_variable = std::env::var_os("TERRACE_CONFIG").filter(|path| !path.is_empty());
        let file = self.config.or(from_variable.map(PathBuf::from));
        let open = match variable("TERRACE_OPEN")?.map(|open| open.value.to_lowercase()).as_deref()
        {
            None | Some("0" | "false" | "no") => self.open,
            Some("1" | "true" | "yes") => true,
            Some(_) => return Err(CommandError::usage("TERRACE_OPEN must be true or false")),
        };
        let overrides = Overrides {
            listen: setting("listen", self.listen)?,
            data_dir: setting("data-dir", self.data_dir)?,
            memory: setting("memory", self.memory)?,
            disk: setting("disk", self.disk)?,
            origin: setting("origin", self.origin)?,
            s3: setting("s3", self.s3)?,
            leaves_file_unread: file.is_none() && Path::new(USUAL_FILE).is_file(),
        };
        let Overrides { listen, data_dir, memory, disk, origin, s3, .. } = &overrides;
        let is_given = file.is_some()
            || [listen, data_dir, memory, disk, origin, s3].iter().any(|it| it.is_some());
        let config = file.map(Config::from_file).unwrap_or_default().open(open);
        Ok((config.overlaid(move |overlay| overrides.apply(overlay)), is_given))
    }
}

struct Overrides {
    listen: Option<Setting>,
    data_dir: Option<Setting>,
    memory: Option<Setting>,
    disk: Option<Setting>,
    origin: Option<Setting>,
    s3: Option<Setting>,
    leaves_file_unread: bool,
}

type Applied = std::result::Result<(), String>;

impl Overrides {
    fn apply(&self, config: &mut Overlay<'_, '_>) -> Applied {
        if self.leaves_file_unread {
            config.warn(&format!("./{USUAL_FILE} is not read; name it with --config {USUAL_FILE}"));
        }
        if let Some(Setting { source, value }) = &self.listen {
            config.set(source, TablePath::Table("http"), "listen", value);
        }
        if let Some(Setting { source, value }) = &self.data_dir {
            // In the file, a relative path would start at the file's folder.
            let path = std::path::absolute(value).map_err(|cause| format!("{source}: {cause}"))?;
            let path = if value.starts_with("~/") { value.into() } else { path.to_string_lossy() };
            config.set(source, TablePath::Root, "data_dir", &path);
        }
        if let Some(Setting { source, value }) = &self.origin {
            let takes_every_key = |&origin: &TablePath| {
                config.get(origin, "key_prefix").is_none_or(|prefix| prefix.is_empty())
            };
            let written = config.items("origin").into_iter().find(takes_every_key);
            let origin = written.unwrap_or_else(|| config.push(source, "origin"));
            config.set(source, origin, "url", value);
        }
        if let Some(Setting { source, value }) = &self.s3 {
            let section = TablePath::Table("s3");
            let buckets: Vec<_> = value.split(',').map(str::trim).collect();
            config.set_list(source, section, "buckets", &buckets);
            // In a container, the endpoint has to be as reachable as the API.
            let host =
                self.listen.as_ref().and_then(|listen| Some(listen.value.rsplit_once(':')?.0));
            if let Some(host) = host.filter(|_| config.get(section, "listen").is_none()) {
                config.set(source, section, "listen", &format!("{host}:{S3_PORT}"));
            }
        }
        self.size_tiers(config)
    }

    fn size_tiers(&self, config: &mut Overlay<'_, '_>) -> Applied {
        let Some(Setting { source, .. }) = self.memory.as_ref().or(self.disk.as_ref()) else {
            return Ok(());
        };
        if config.items("provider").is_empty() {
            add_provider(config, source, "memory");
            add_provider(config, source, "disk");
        }
        for (kind, size) in [("memory", &self.memory), ("disk", &self.disk)] {
            let Some(Setting { source, value }) = size else { continue };
            let is_zero = parse_size(value) == Ok(0);
            match providers(config, kind)[..] {
                [] if is_zero => {}
                [provider] if is_zero => config.remove(source, provider),
                [] => {
                    let provider = add_provider(config, source, kind);
                    config.set(source, provider, "capacity", value);
                }
                [provider] => config.set(source, provider, "capacity", value),
                _ => {
                    return Err(format!(
                        "{source} cannot tell which of the {kind} providers it is for; set each \
                         one's capacity in the file"
                    ));
                }
            }
        }
        match config.items("provider").is_empty() {
            true => Err(format!("{source} leaves no tier; give --memory or --disk a size")),
            false => Ok(()),
        }
    }
}

fn providers(config: &Overlay<'_, '_>, kind: &str) -> Vec<TablePath> {
    let is_of_kind = |&provider: &TablePath| {
        config.get(provider, "type").is_some_and(|own| own.trim().eq_ignore_ascii_case(kind))
    };
    config.items("provider").into_iter().filter(is_of_kind).collect()
}

/// Adds memory above every other tier, or a disk just below the memory.
fn add_provider(config: &mut Overlay<'_, '_>, source: &str, kind: &str) -> TablePath {
    let memories = providers(config, "memory");
    for &memory in &memories {
        if config.get(memory, "quality").is_none() {
            config.set(source, memory, "quality", &MEMORY_QUALITY.to_string());
        }
    }
    let quality = |provider| config.get(provider, "quality")?.trim().parse::<u32>().ok();
    let above_all = config.items("provider").into_iter().filter_map(quality).max();
    let above_all = above_all.map_or(0, |highest| highest.saturating_add(1));
    let (name, quality) = match (kind, memories.into_iter().filter_map(quality).min()) {
        ("memory", _) => ("ram", above_all.max(MEMORY_QUALITY)),
        (_, None) => ("disk", above_all.max(DISK_QUALITY)),
        (_, Some(MEMORY_QUALITY)) if config.items("provider").len() == 1 => ("disk", DISK_QUALITY),
        (_, Some(memory)) => ("disk", memory.saturating_sub(1)),
    };
    let provider = config.push(source, "provider");
    for (key, value) in [("type", kind), ("name", name), ("quality", &quality.to_string())] {
        config.set(source, provider, key, value);
    }
    provider
}
