//! `terrace verify`.

use std::io;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use serde_json::json;
use terrace_tiers::disk::{self, Report};

use crate::config::Config;
use crate::console::{CommandError, Result, output};
use crate::engine;
use crate::server::setup::{Features, Setup};

/// Check every byte in a stopped server's data folder, changing nothing
#[derive(clap::Args)]
pub(super) struct Args {
    /// A data_dir with the disk tiers in it, or one disk tier's folder [default: terrace-data]
    #[arg(value_name = "FOLDER", conflicts_with = "config")]
    folder: Option<PathBuf>,
    /// Check this config's data_dir and disk tiers
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: Args) -> Result {
    let (data_dir, mut folders) = match args.config.map(Config::from_file) {
        Some(config) => {
            let setup = Setup::parse(&config, &config.read()?, &Features::default(), None)?.engine;
            (setup.settings.data_dir, setup.disks)
        }
        None => (args.folder.unwrap_or_else(|| "terrace-data".into()), Vec::new()),
    };
    let unreadable =
        |cause| CommandError::usage(format_args!("cannot verify {data_dir:?}: {cause}"));
    if !data_dir.is_dir() {
        let cause = "it is not a folder; name the data_dir, or give its config with --config";
        return Err(unreadable(io::Error::other(cause)));
    }
    let own = engine::audit(&data_dir).map_err(unreadable)?;
    if folders.is_empty() {
        folders = with_subfolders(&data_dir).map_err(unreadable)?;
    }
    let mut total = Report::default();
    let mut found_any = own.is_some();
    total.damage = own.unwrap_or_default();
    for folder in folders {
        let Some(report) = disk::verify(&folder).map_err(CommandError::usage)? else { continue };
        found_any = true;
        total.objects += report.objects;
        total.bytes += report.bytes;
        total.damage.extend(report.damage);
        total.foreign.extend(report.foreign);
    }
    if !found_any {
        return Err(unreadable(io::Error::other("it holds no Terrace data; name the data_dir")));
    }
    print(&total, args.json)?;
    match total.damage.len() {
        0 => Ok(()),
        faults => Err(CommandError::new(format_args!(
            "damage found: {faults}; the server can start, and will treat what was hit as missing"
        ))),
    }
}

fn with_subfolders(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let inside =
        folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    // A filesystem's own lost+found, for one, cannot be read.
    let readable = inside.into_iter().filter(|path| path.read_dir().is_ok());
    Ok(readable.chain([folder.to_owned()]).collect())
}

fn print(report: &Report, as_json: bool) -> Result {
    let Report { objects, bytes, damage, foreign, .. } = report;
    if as_json {
        let damage = damage
            .iter()
            .map(|d| json!({ "file": d.path.to_string_lossy(), "problem": d.problem }));
        let damage: Vec<_> = damage.collect();
        let foreign: Vec<_> = foreign.iter().map(|path| path.to_string_lossy()).collect();
        return output::print(
            json!({ "objects": objects, "bytes": bytes, "damage": damage, "foreign": foreign }),
        );
    }
    let foreign = foreign.iter().map(|path| (path, "is not the tier's, and is left alone"));
    for (path, problem) in foreign.chain(damage.iter().map(|d| (&d.path, &*d.problem))) {
        output::print(output::printable(&format!("{} {problem}", path.display())))?;
    }
    output::print(format_args!("Sound objects: {objects} ({})", ByteSize(*bytes)))
}
