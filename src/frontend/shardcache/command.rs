//! `terrace shardcached`.

use std::path::{Path, PathBuf};

use clap::ArgAction;
use tracing::level_filters::LevelFilter;

use super::daemon;
use super::translate::{Flags, IniSettings, translate};
use super::user::User;
use crate::config::Config;
use crate::console::{CommandError, Result, output};
use crate::frontend::drop_in::{self, DropIn, Launcher, Run};

/// Declares each flag that stands for a key of the ini file.
macro_rules! keyed_flags {
    (
        values { $($(#[$meta:meta])* $value:ident $short:literal $key:literal,)* }
        switches { $($(#[$more:meta])* $switch:ident $letter:literal $sets:literal = $to:literal,)* }
    ) => {
        #[derive(clap::Args)]
        #[command(rename_all = "snake_case")]
        struct KeyedFlags {
            $($(#[$meta])* #[arg(short = $short, long, allow_hyphen_values = true)] $value: Option<String>,)*
            $($(#[$more])* #[arg(short = $letter, long)] $switch: bool,)*
        }

        impl KeyedFlags {
            fn written(self) -> Vec<(&'static str, String)> {
                let keys = [$(($key, self.$value),)* $(($sets, self.$switch.then(|| $to.into())),)*];
                keys.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
            }
        }
    };
}

keyed_flags! {
    values {
        /// This node's label
        me 'm' "shardcached.me",
        /// The storage: mem, fs, sqlite, mysql or redis [default: mem]
        r#type 't' "shardcached.storage_type",
        /// The storage's options, as name=value,...
        options 'o' "shardcached.storage_options",
        /// Log the counters every so many seconds
        stats_interval 'i' "shardcached.stats_interval",
        /// When started as root, run as this user
        user 'u' "shardcached.user",
        /// Write the process id to this file
        pidfile 'p' "shardcached.pidfile",
        /// The secret that signs messages
        secret 'S' "shardcache.secret",
        /// The cache's size in bytes [default: 536870912]
        size 's' "shardcache.cache_size",
        /// Reload cached copies from storage after so many seconds
        expire_time 'E' "shardcache.expire_time",
        /// How many milliseconds another node may be silent [default: 5000]
        tcp_timeout 'T' "shardcache.tcp_timeout",
        /// The HTTP address [default: *:4321]
        listen 'l' "http.listen",
        /// What starts the URL of every key
        basepath 'b' "http.basepath",
        /// What starts the URL of every admin page
        baseadminpath 'B' "http.baseadminpath",
        /// The threads that serve HTTP [default: one for each core]
        http_workers 'W' "http.num_workers",
        /// The HTTP access log [default: ./shardcached_access.log]
        access_log 'a' "http.access_log",
        #[arg(hide = true)] plugins_directory 'd' "shardcached.plugins_dir",
        #[arg(hide = true)] pipelining_max 'P' "shardcache.pipelining_max",
        #[arg(hide = true)] workers 'w' "shardcache.num_workers",
        #[arg(hide = true)] conn_expire_time 'e' "shardcache.conn_expire_time",
        #[arg(hide = true)] mux_timeout_low 'r' "shardcache.iomux_run_timeout_low",
        #[arg(hide = true)] mux_timeout_high 'R' "shardcache.iomux_run_timeout_high",
    }
    switches {
        /// Stay in the foreground
        foreground 'f' "shardcached.daemon" = "no",
        /// Serve no HTTP
        nohttp 'H' "shardcached.nohttp" = "yes",
        /// Keep a hot copy of another node's value from its first read
        force_caching 'F' "shardcache.force_caching" = "yes",
        #[arg(hide = true)] arc_mode_loose 'M' "shardcache.arc_mode" = "loose",
        #[arg(hide = true)] lazy_expiration 'L' "shardcache.lazy_expiration" = "yes",
    }
}

/// Run in place of shardcached, from its flags and ini file
#[derive(clap::Args)]
#[command(args_override_self = true)]
pub(super) struct Args {
    /// The ini file
    #[arg(short, long, value_name = "FILE")]
    cfgfile: Option<PathBuf>,
    /// Every node, as label:host:port,...
    #[arg(short, long, value_name = "LIST")]
    nodes: Option<String>,
    /// Migrate from those nodes to these
    #[arg(short = 'x', long, value_name = "LIST")]
    migrate: Option<String>,
    /// Have no storage, so that every key is volatile
    #[arg(short = 'N', long)]
    nostorage: bool,
    #[command(flatten)]
    keys: Box<KeyedFlags>,
    /// Log more; it may be repeated
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,
    /// Print the version
    #[arg(short = 'V', long)]
    version: bool,
    /// Also serve Terrace's own HTTP API, metrics and dashboard, at this loopback address
    #[arg(long, value_name = "ADDRESS")]
    api: Option<String>,
    /// This process is the daemon that another has started.
    #[arg(long, hide = true)]
    detached: bool,
    #[command(flatten)]
    drop_in: DropIn,
}

impl Run for Args {
    fn run(self, launcher: &dyn Launcher) -> Result {
        let Args { cfgfile, nodes, migrate, nostorage, keys, api, mut drop_in, .. } = self;
        if self.version {
            let version = env!("CARGO_PKG_VERSION");
            return output::print(format_args!("1.0 (libshardcache: 1.1, Terrace {version})"));
        }
        let keys = keys.written();
        let data_dir = drop_in.data_dir.clone();
        let flags = Flags { keys, nodes, migrate, no_storage: nostorage, api, data_dir };
        let file = cfgfile.map(Config::from_file).unwrap_or_default();
        let for_reloads = flags.clone();
        let config = drop_in.translated(file.clone(), move |text| translate(text, &for_reloads));
        if drop_in.print_config {
            return drop_in::print(&config, launcher);
        }
        // A mistake is shown here, before this process gives way to a daemon.
        launcher.check(&config)?;
        let settings = IniSettings::read(&file.read()?, &flags).map_err(CommandError::usage)?;
        let user = User::find(settings.text("shardcached.user"))?;
        if self.detached {
            daemon::leave_terminal();
        } else if settings.flag("shardcached.daemon").map_err(CommandError::usage)?.unwrap_or(true)
        {
            return daemon::detach(Path::new(
                &settings.data_dir(&flags).map_err(CommandError::usage)?,
            ));
        }
        let pidfile =
            settings.text("shardcached.pidfile").map(daemon::Pidfile::create).transpose()?;
        let level =
            settings.number("shardcached.loglevel").map_err(CommandError::usage)?.unwrap_or(0);
        drop_in.logs.log_level = match level.saturating_add(self.verbose.into()) {
            0 => drop_in.logs.log_level,
            1..=3 => LevelFilter::DEBUG,
            _ => LevelFilter::TRACE,
        };
        let Some(user) = user else { return launcher.serve(config, &drop_in.logs, None) };
        if let Some(pidfile) = &pidfile {
            user.give(&pidfile.file).map_err(|cause| {
                CommandError::new(format_args!("cannot give the pidfile to the user: {cause}"))
            })?;
        }
        let has_http =
            settings.flag("shardcached.nohttp").map_err(CommandError::usage)? != Some(true);
        let access_log = has_http.then(|| PathBuf::from(settings.access_log()));
        let drop_root = move |data_dir: &mut PathBuf| user.assume(data_dir, access_log.as_deref());
        launcher.serve_unprivileged(config, &drop_in.logs, Box::new(drop_root))
    }
}
