//! `terrace ls`.

use std::ffi::OsString;
use std::io::{BufWriter, Write};

use hyper::Method;
use serde::{Deserialize, Serialize};

use super::{ClientFlags, encode, key_bytes};
use crate::console::{CommandError, Result, output};

const PAGE_OBJECTS: usize = 1000;

/// List objects, in no order, as size and key
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only keys that start with this
    prefix: Option<OsString>,
    /// Stop after this many
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Read the prefix, and print keys, percent-encoded: exact for any bytes
    #[arg(long)]
    encoded: bool,
    #[command(flatten)]
    options: ClientFlags,
}

#[derive(Deserialize)]
struct ListPage {
    objects: Vec<Listed>,
    cursor: Option<String>,
}

#[derive(Deserialize, Serialize)]
struct Listed {
    key: String,
    path: String,
    size: u64,
}

pub(crate) fn run(args: Args) -> Result {
    let prefix = encode(&key_bytes(args.prefix.as_deref().unwrap_or_default(), args.encoded));
    let route = |wanted| format!("/v1/objects?prefix={prefix}&limit={wanted}");
    print_pages(&args.options, Method::GET, route, args.limit, args.encoded).map(drop)
}

/// Prints up to `limit` objects of a listing, and says how many. `route` asks for a page of a size.
pub(super) fn print_pages(
    options: &ClientFlags,
    method: Method,
    route: impl Fn(usize) -> String,
    limit: Option<usize>,
    encoded: bool,
) -> Result<usize> {
    let json = options.json;
    let mut out = BufWriter::new(std::io::stdout());
    let mut write = |text: &str| out.write_all(text.as_bytes()).map_err(CommandError::output);
    let mut listed = 0;
    options.run(async |server| {
        let mut cursor = Some(String::new());
        // A listing may not fit in memory, so the JSON is written a piece at a time.
        let opening = "{\"objects\":[";
        while let Some(from) = cursor.filter(|_| limit.is_none_or(|limit| listed < limit)) {
            let wanted = limit.map_or(PAGE_OBJECTS, |limit| PAGE_OBJECTS.min(limit - listed));
            let reply = server.call(method.clone(), &(route(wanted) + from.as_str())).await?;
            let (_, page) = server.parse::<ListPage>(reply).await?;
            for object in page.objects.iter().take(wanted) {
                if json {
                    write(if listed == 0 { opening } else { "," })?;
                    write(&serde_json::json!(object).to_string())?;
                } else {
                    let key = if encoded { &object.path } else { &object.key };
                    write(&format!("{}\t{}\n", object.size, output::printable(key)))?;
                }
                listed += 1;
            }
            cursor = page.cursor.map(|cursor| format!("&cursor={}", encode(cursor.as_bytes())));
        }
        if json {
            write(if listed == 0 { opening } else { "" })?;
            write("]}\n")?;
        }
        Ok(())
    })?;
    out.flush().map_err(CommandError::output)?;
    Ok(listed)
}
