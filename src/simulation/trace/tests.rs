use std::io::Write;

use super::*;

const CLEAN: &str = "time,key,size,op,ttl\n1700000000,é,4096,get,\n1700000001.5,b c,1,put,60\n";

type Owned = (f64, TraceOp, Vec<u8>, Option<u64>, Option<Duration>);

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
        (1_700_000_000.0, TraceOp::Read, "é".into(), Some(4096), None),
        (1_700_000_001.5, TraceOp::Write, "b c".into(), Some(1), Some(Duration::from_secs(60))),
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
        (1.25, TraceOp::Read, "a,b".into(), None, None),
        (2.0, TraceOp::Write, "a,b".into(), Some(3), Some(Duration::from_millis(500))),
        (3.0, TraceOp::Delete, "c".into(), None, None),
        (4.0, TraceOp::Touch, "c".into(), None, Some(Duration::from_secs(2))),
    ];
    assert_eq!(read(log).unwrap(), expected);
    assert_eq!(read(log.repeat(2)).unwrap().len(), 8);
    assert!(read(log.replace("format 1", "format 2")).unwrap_err().contains("newer"));
}

fn remarks(text: &str) -> Vec<String> {
    let mut trace = Trace::open(text.as_bytes(), false).unwrap();
    while trace.next_access().unwrap().is_some() {}
    trace.summary.lines().collect()
}

/// The operation, key and size of each request.
fn requests(text: &str) -> Vec<String> {
    let show = |(_, op, key, size, _): Owned| format!("{op:?} {} {size:?}", key.escape_ascii());
    read(text).unwrap().into_iter().map(show).collect()
}

#[test]
fn a_web_log_keeps_what_moves_objects_and_says_what_became_of_the_rest() {
    let log: String = [
        r#""GET /a.png?v=1 HTTP/1.1" 200 512 "-" "curl/8, key, x""#,
        r#""GET /a b"c HTTP/1.0" 200 7"#,
        r#""GET /" 200 900"#,
        r#""GET /" 206 100"#,
        r#""GET /video HTTP/1.1" 206 100"#,
        r#""HEAD /a.png HTTP/1.1" 200 -"#,
        r#""GET /a.png HTTP/1.1" 304 -"#,
        r#""GET /empty HTTP/1.1" 200 -"#,
        r#""GET /old HTTP/1.1" 301 20"#,
        r#""GET /none HTTP/1.1" 404 20"#,
        r#""\x16\x03\x01" 400 0"#,
        r#""POST /form HTTP/1.1" 200 20"#,
        r#""PUT /a.png HTTP/1.1" 201 0"#,
        r#""DELETE /b HTTP/2.0" 204 -"#,
        r#""GET /torn"#,
    ]
    .map(|rest| format!("192.0.2.1 - some one [01/Jan/2026:01:00:00 +0100] {rest}\n"))
    .concat();
    let expected = [
        "Read a.png?v=1 Some(512)",
        r#"Read a b\"c Some(7)"#,
        "Read / Some(900)",
        "Read / Some(900)",
        "Delete a.png None",
        "Delete b None",
    ];
    assert_eq!(requests(&log), expected);
    assert_eq!(read(&log).unwrap()[0].0, 1_767_225_600.0);
    let said = remarks(&log).join("\n");
    for part in [
        "combined",
        "1 partial",
        "1 writes",
        "1 HEAD",
        "1 replies of 304",
        "2 errors",
        "1 redirects",
        "1 requests that neither",
        "1 reads with no size",
        "line 15",
        "no 200 had given",
    ] {
        assert!(said.contains(part), "{part}: {said}");
    }
    assert_eq!(requests(&["\0".repeat(100_000), log].concat()), expected);
    let hosted = "example.com:443 ::1 - - [01/Jan/2026:00:00:00 +0000] \"GET /a HTTP/1.1\" 200 1";
    assert_eq!(requests(hosted), ["Read example.com/a Some(1)"]);
    let error = read(format!("{hosted}\n1,k,1,1,1,get,0\n2,k,1,1,1,get,0\n")).unwrap_err();
    assert!(error.starts_with("line 2: the file was taken for a web server's log"), "{error}");
}

#[test]
fn an_s3_log_gives_whole_sizes_under_the_endpoints_keys() {
    let log: String = [
        r#"REST.GET.OBJECT a%20b "GET /lake/a%20b HTTP/1.1" 206 - 10 900 5 4 "-" "cli" -"#,
        r#"REST.PUT.OBJECT c "PUT /lake/c HTTP/1.1" 200 - - 70 5 4 "-" "cli" -"#,
        r#"REST.GET.OBJECT d "GET /lake/d HTTP/1.1" 404 NoSuchKey 243 - 5 - "-" "cli" -"#,
        r#"REST.GET.BUCKET - "GET /lake?list-type=2 HTTP/1.1" 200 - 900 - 5 4 "-" "cli" -"#,
        r#"REST.HEAD.OBJECT c "HEAD /lake/c HTTP/1.1" 200 - - 70 5 - "-" "cli" -"#,
        r#"BATCH.DELETE.OBJECT c - 204 - - 70 - - - - -"#,
        r#"S3.EXPIRE.OBJECT e "-" - - - 70 - - "-" "-" -"#,
    ]
    .map(|rest| format!("0a1b lake [01/Jan/2026:00:00:00 +0000] 192.0.2.1 - R1 {rest}\n"))
    .concat();
    let expected = [
        "Read s3/lake/a b Some(900)",
        "Write s3/lake/c Some(70)",
        "Delete s3/lake/c None",
        "Delete s3/lake/e None",
    ];
    assert_eq!(requests(&log), expected);
    assert_eq!(remarks(&log).len(), 5);
}

#[test]
fn a_twitter_trace_has_misses_refills_and_ttls() {
    let trace = "0,a,b,3,0,1,get,0\n1,a,b,3,70,1,set,60\n2,c,1,0,9,delete,0\n";
    let expected = ["Read a,b None", "Write a,b Some(70)", "Delete c Some(0)"];
    assert_eq!(requests(trace), expected);
    assert_eq!(read(trace).unwrap()[1].4, Some(Duration::from_secs(60)));
    let header = "timestamp,key,key_size,value_size,client_id,operation,ttl\n";
    assert_eq!(requests(&[header, &trace.replace("a,b", "\"a,b\"")].concat()), expected);
}

#[test]
fn columns_may_have_other_names_unless_two_compete() {
    let table = "Monday\nrequest_method,URL,status,body_bytes_sent\nGET,/a,200,7\nHEAD,/a,200,0\n\
                 GET,/a,304,-\nGET,/b,200,-\n-,-,400,-\n";
    assert_eq!(requests(table), ["Read /a Some(7)"]);
    assert_eq!(
        requests("url,method,status,size\n/a,PUT,201,9\n/a,PURGE,200,9"),
        ["Delete /a None"]
    );
    assert_eq!(requests("key,size,cmd\na,10,mget"), ["Read a Some(10)"]);
    assert_eq!(requests("Path\nkey,status\na,hit\n"), ["Read a Some(4096)"]);
    let error = read("url,path,size\n/a,/b,1").unwrap_err();
    assert!(error.contains(r#""url" and "path" could both be `key`"#), "{error}");
    assert!(read("url,length,bytes_sent\n/a,1,1").unwrap_err().contains("could both be `size`"));
}

#[test]
fn oracle_general_is_read_through_any_zstd_frames_and_damage_is_named() {
    let record = |time: u32, id: u64, size: u32, next: i64| {
        [&time.to_le_bytes()[..], &id.to_le_bytes(), &size.to_le_bytes(), &next.to_le_bytes()]
            .concat()
    };
    let plain =
        [record(0x8b1f, 7, 100, 3), record(0x8b1f, 8, 0, -1), record(0x8b20, 7, 100, i64::MAX)]
            .concat();
    let expected =
        [0x8b1f, 0x8b20].map(|time| (f64::from(time), TraceOp::Read, "7".into(), Some(100), None));
    assert_eq!(read(&plain).unwrap(), expected);
    let pack = |bytes: &[u8]| {
        ruzstd::encoding::compress_to_vec(bytes, ruzstd::encoding::CompressionLevel::Fastest)
    };
    let mut packed =
        [b"\x50\x2a\x4d\x18\x01\0\0\0x".to_vec(), pack(&plain[..30]), pack(&plain[30..])].concat();
    assert_eq!(read(&packed).unwrap(), expected);
    assert_eq!(read(&plain[..60]).unwrap_err(), "record 3: the file ends inside it");
    assert!(read(&packed[..packed.len() - 9]).unwrap_err().contains("cannot be unpacked"));
    *packed.last_mut().unwrap() ^= 1;
    assert!(read(&packed).unwrap_err().contains("checksum"));
}

#[test]
fn the_blocks_of_one_object_share_its_key_and_not_its_hash() {
    let log = "# Terrace access log, format 1\nkey\na%000000000000000001\na%000000000000000002\n";
    let mut trace = Trace::open(log.as_bytes(), false).unwrap();
    let mut next = || trace.next_access().unwrap().map(|a| (a.key.to_vec(), a.hash)).unwrap();
    let [first, second] = [next(), next()];
    assert!(first.0 == b"a" && second.0 == b"a" && first.1 != second.1);
}
