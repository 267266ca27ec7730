//! The files that `--trace` names, merged into one run of requests.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::cli::progress;
use crate::console::{CommandError, Result};
use crate::simulation::TraceRequest;
use crate::simulation::trace::{Trace, TraceError, TraceSummary};

/// Beyond this many files that overlap in time, the later ones wait for some to end.
const MAX_OPEN: usize = 256;

/// Plays the requests in `path`, or in the files under it, in the order of their times. It says on
/// standard error what it made of them.
pub(super) fn replay(path: &Path, expires: bool, mut play: impl FnMut(TraceRequest<'_>)) -> Result {
    let files = list(path)?;
    let length = |(_, file): &(_, PathBuf)| {
        file.metadata().ok().filter(|file| file.is_file()).map(|file| file.len())
    };
    let bar = progress::bytes(files.iter().map(length).sum());
    let mut summary = TraceSummary::default();
    let mut last_warning = None;
    // By the time of each one's next request, and its number.
    let mut open = BTreeMap::<(Duration, usize), Trace<'_>>::new();
    let mut opened = 0;
    loop {
        let earliest = open.keys().next().map(|&(time, _)| time);
        let is_due = |(start, _): &&(Option<Duration>, PathBuf)| {
            earliest.is_none_or(|time| {
                open.len() < MAX_OPEN && start.is_some_and(|start| start <= time)
            })
        };
        let (index, mut trace) = if let Some((_, file)) = files.get(opened).filter(is_due) {
            let mut trace =
                Trace::open(bar.wrap_read(input(file)?), expires).map_err(|e| mistake(file, &e))?;
            if let Some(warning) =
                trace.warning.take().filter(|new| Some(new) != last_warning.as_ref())
            {
                bar.suspend(|| eprintln!("terrace: {warning}"));
                last_warning = Some(warning);
            }
            opened += 1;
            (opened - 1, trace)
        } else if let Some(((_, index), trace)) = open.pop_first() {
            (index, trace)
        } else {
            break;
        };
        // It goes on with this file until another has an earlier request.
        let next_start = files.get(opened).and_then(|(start, _)| *start);
        let until = open.keys().next().map(|&(time, _)| time).into_iter().chain(next_start).min();
        loop {
            trace.current().into_iter().for_each(&mut play);
            match trace.advance().map_err(|error| mistake(&files[index].1, &error))? {
                Some(time) if until.is_some_and(|until| time > until) => {
                    open.insert((time, index), trace);
                    break;
                }
                Some(_) => {}
                None => {
                    summary.merge(trace.summary);
                    break;
                }
            }
        }
    }
    bar.suspend(|| summary.lines().for_each(|line| eprintln!("terrace: {line}")));
    Ok(())
}

/// The files, each with the time of its first request if it has one, in that order. The names of
/// rotated logs do not give it.
fn list(path: &Path) -> Result<Vec<(Option<Duration>, PathBuf)>> {
    if !path.is_dir() {
        return Ok(vec![(None, path.to_owned())]);
    }
    let mut paths = Vec::new();
    collect(path, &mut paths).map_err(|cause| unreadable(path, &cause))?;
    let mut files = Vec::new();
    for file in paths {
        match Trace::open(input(&file)?, false) {
            Ok(mut trace) => {
                let start = trace.advance().map_err(|error| mistake(&file, &error))?;
                files.push((start.filter(|_| trace.has_times()), file));
            }
            Err(error) if error.is_unknown_format() => {
                eprintln!("terrace: {} is in no known format, and is left out", file.display());
            }
            Err(error) => return Err(mistake(&file, &error)),
        }
    }
    files.sort();
    Ok(files)
}

fn input(file: &Path) -> Result<Box<dyn Read>> {
    if file == Path::new("-") {
        return Ok(Box::new(io::stdin().lock()));
    }
    Ok(Box::new(File::open(file).map_err(|cause| unreadable(file, &cause))?))
}

fn mistake(file: &Path, error: &TraceError) -> CommandError {
    CommandError::usage(format_args!("{}, {error}", file.display()))
}

/// It passes over hidden files, and does not follow links to folders.
fn collect(folder: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_name().as_encoded_bytes().starts_with(b".") {
            continue;
        }
        if entry.file_type()?.is_dir() {
            collect(&entry.path(), files)?;
        } else if entry.path().is_file() {
            files.push(entry.path());
        }
    }
    Ok(())
}

fn unreadable(path: &Path, cause: &io::Error) -> CommandError {
    CommandError::usage(format_args!(
        "cannot read {}: {cause}; check the path of --trace",
        path.display()
    ))
}
