//! What commands print.

use std::fmt::Display;
use std::io::Write;

use bytesize::ByteSize;
use terrace_oracle::Topology;

use super::{CommandError, Result};

/// Prints a line. Unlike `println!`, it does not panic when nobody is reading.
pub(crate) fn print(line: impl Display) -> Result {
    writeln!(std::io::stdout(), "{line}").map_err(CommandError::output)
}

/// Prints a line on standard error, beside the result.
pub(crate) fn note(line: impl Display) {
    // With stderr gone there is nobody left to tell.
    let _ = writeln!(std::io::stderr(), "terrace: {}", printable(&line.to_string()));
}

/// `text` with its control characters escaped, so that it stays one line and cannot drive a
/// terminal.
pub(crate) fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.into() };
    text.chars().map(escape).collect()
}

/// The value, or a dash where there is none.
pub(crate) fn optional(value: Option<impl Display>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

/// Prints `rows` in aligned columns.
pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result {
    let rows = rows.into_iter().map(|row| row.map(|cell| printable(&cell)));
    let rows: Vec<_> = [headings.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or_default()
    });
    rows.iter().try_for_each(|row| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        print(cells.collect::<String>().trim_end())
    })
}

/// Prints the tiers, best first.
pub(crate) fn tiers(topology: &Topology) -> Result {
    let rows = topology.tiers().iter().map(|tier| {
        let volumes: Vec<_> = tier.volumes.iter().map(|id| &topology.volumes()[id]).collect();
        let capacity = volumes.iter().try_fold(0u64, |sum, v| sum.checked_add(v.capacity?));
        let names = volumes.iter().map(|volume| {
            format!("{}{}", volume.name, if volume.read_only { " (read-only)" } else { "" })
        });
        [
            tier.name.clone(),
            optional(volumes.first().map(|volume| &volume.kind)),
            optional(tier.quality),
            optional(capacity.map(ByteSize)),
            names.collect::<Vec<_>>().join(", "),
        ]
    });
    table(["TIER", "TYPE", "QUALITY", "CAPACITY", "PROVIDERS"], rows)
}
