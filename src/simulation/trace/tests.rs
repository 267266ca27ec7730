use std::io::Write;

use super::*;

const CLEAN: &str = "time,key,size,op,ttl\n1700000000,é,4096,get,\n1700000001.5,b c,1,put,60\n";

type Owned = (f64, Op, Vec<u8>, Option<u64>, Option<Duration>);

fn read(bytes: impl AsRef<[u8]>) -> Result<Vec<Owned>, String> {
    let mut trace = Trace::open(bytes.as_ref(), false).map_err(|error| error.to_string())?;
    let mut all = Vec::new();
    while let Some(a) = trace.next_access().map_err(|error| error.to_string())? {
        all.push((a.time.as_secs_f64(), a.op, a.key.to_vec(), a.size, a.ttl));
    }
    Ok(all)
}

#[test]
fn traces_as_people_save_them_read_as_the_clean_one() {
    let expected = vec![
        (1_700_000_000.0, Op::Read, "é".into(), Some(4096), None),
        (1_700_000_001.5, Op::Write, "b c".into(), Some(1), Some(Duration::from_secs(60))),
    ];
    let stamped =
        |first, second| CLEAN.replace("1700000000", first).replace("1700000001.5", second);
    for text in [
        CLEAN.to_owned(),
        CLEAN.trim_end().to_owned(),
        CLEAN.replace('\n', "\r\n\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , ").replace("b c", "\"b c\""),
        CLEAN.replace(',', ";").replace('.', ",").replace("4096", "4.096"),
        CLEAN.replace("time,key,size", "Time,\"KEY\",Size").replace("get", "GET"),
        CLEAN.replace("time,key,size,op,ttl", "Time (s),key,size_bytes,Action,TTL (seconds)"),
        CLEAN.replace("4096", "\"4,096\"").replace("60", "1m"),
        format!("sep=,\nMonday's \"trace, by key order\n\n{CLEAN},,,,\n"),
        stamped("2023-11-14T22:13:20Z", "2023-11-14T23:13:21.5+01:00"),
        stamped("2023-11-14 22:13:20", "14.11.2023 22:13:21.5"),
        stamped("1700000000000", "1700000001500000"),
    ] {
        for text in [text.clone(), format!("\u{feff}{text}")] {
            let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
            for bytes in [text.clone().into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
                let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
                packed.write_all(Vec::as_slice(&bytes)).unwrap();
                assert_eq!(read(bytes).as_ref(), Ok(&expected), "{text:?}");
                assert_eq!(read(packed.finish().unwrap()).as_ref(), Ok(&expected), "{text:?}");
            }
        }
    }
}

#[test]
fn a_bad_row_is_named_by_its_line() {
    for (row, cause) in [
        ("1,a,big,get,", "`size` is \"big\""),
        ("1,a,-1,get,", "`size` is \"-1\""),
        ("1,a,1.5,get,", "`size` is \"1.5\""),
        ("1,a,4.000,get,", "thousands or decimals"),
        ("1,a,,put,", "`size` is empty"),
        ("1,,1,get,", "`key` must have"),
        ("soon,a,1,get,", "`time` is \"soon\""),
        ("01/02/2024 10:00,a,1,get,", "either way round"),
        ("1,a,1,fetch,", "`op` is \"fetch\""),
        ("1,a,1,get,never", "`ttl` is \"never\""),
        ("1,a,b,1,get,5", "6 fields"),
        ("1,\"a,1,get,\n2,b,1,get,", "never closed"),
    ] {
        let error = read(format!("title\r\n{CLEAN}\r\n{row}\n")).unwrap_err();
        assert!(error.starts_with("line 6: ") && error.contains(cause), "{row}: {error}");
    }
    assert!(read("key;ttl\na;3.600").unwrap_err().contains("thousands or decimals"));
    assert!(read("time,key,ttl\n46023.5,a,60\n46023.75,a,60").unwrap_err().contains("of days"));
    assert!(read("time,key,ttl\n46023.5,a,60\n50000,a,60").is_ok());
    assert!(read("1,2,3\n").unwrap_err().contains("no line names a `key` column"));
}

#[test]
fn a_column_that_may_have_been_missed_is_named() {
    let warning = |header: &str| Trace::open(header.as_bytes(), false).unwrap().warning;
    let said = warning("key,Size (KB),time,op").unwrap();
    assert!(said.contains("\"Size (KB)\"") && said.ends_with("size, ttl"), "{said}");
    assert_eq!([warning("key,size,"), warning("key,size,time,op,ttl,user")], [None, None]);
}

#[test]
fn format_1_of_the_access_log_is_read_and_a_newer_one_refused() {
    let log = "# Terrace access log, format 1\ntime,op,key,size,ttl,provider\n\
               1.250000,get,a%2Cb,,,\n2.000000,put,a%2Cb,3,0.500,\n3.000000,delete,c,,,\n\
               4.000000,touch,c,,2.000000,\n";
    let expected = [
        (1.25, Op::Read, "a,b".into(), None, None),
        (2.0, Op::Write, "a,b".into(), Some(3), Some(Duration::from_millis(500))),
        (3.0, Op::Delete, "c".into(), None, None),
        (4.0, Op::Touch, "c".into(), None, Some(Duration::from_secs(2))),
    ];
    assert_eq!(read(log).unwrap(), expected);
    assert_eq!(read(log.repeat(2)).unwrap().len(), 8);
    assert!(read(log.replace("format 1", "format 2")).unwrap_err().contains("newer"));
}
