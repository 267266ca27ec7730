//! Origins that change, lie or break off.

use std::io::Read;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;

use super::web::{Reply, Request, Web, tagged};
use super::{BLOCK, MIB, get, in_front_of, part};
use crate::support::{body, header};

type Answer = Box<dyn Fn(&Request) -> Reply + Send + Sync>;

#[test]
fn a_change_between_blocks_gives_the_new_version_whole() {
    let old = body(1, 4 * BLOCK);
    let new = body(2, 4 * BLOCK);
    let longer = body(3, 5 * BLOCK);
    let dated = |body: &Bytes, day| {
        Reply::new(200, body.clone()).with("last-modified", format!("{day} Jan 2001 00:00:00 GMT"))
    };
    let cases = [
        (tagged(&old, "1"), tagged(&new, "2"), true),
        (tagged(&old, "1"), tagged(&new, "2"), false),
        (tagged(&old, "1"), tagged(&longer, "1"), true),
        (tagged(&old, "1"), Reply::new(200, new.clone()), false),
        (dated(&old, "Mon, 01"), dated(&new, "Tue, 02"), true),
        (dated(&old, "Tue, 02"), dated(&new, "Mon, 01"), false),
    ];
    let web = Web::serving(tagged(&old, "1"));
    let server = in_front_of(&web, "");
    for (case, (before, after, heeds_conditions)) in cases.into_iter().enumerate() {
        let key = format!("o/{case}");
        let expected = after.body.clone();
        web.serve(before);
        part(&server, &key, 0..10);
        assert_eq!(web.take_sent(), BLOCK, "{case}");
        web.set(move |request| match heeds_conditions {
            true => after.clone().fitted_to(request),
            false => after.clone().cut_to(request),
        });
        assert!(server.read(&key).unwrap() == expected, "{case}");
        assert!(part(&server, &key, 0..10) == expected[..10], "{case}");
        web.take_sent();
    }
}

#[test]
fn a_change_in_mid_transfer_breaks_it_and_the_next_read_gets_the_new_version() {
    let old = body(1, 12 * MIB);
    let new = body(2, 12 * MIB);
    let web = Web::serving(tagged(&old, "1"));
    let server = in_front_of(&web, "block_size = '1MiB'");
    part(&server, "o/a", 0..11 * MIB);
    server.admin("drain");
    web.serve(tagged(&new, "2"));
    for mut response in [(); 2].map(|()| get(&server, "o/a", &[])) {
        let mut received = Vec::new();
        let is_old = header(&response, "etag") == Some("\"1\"");
        assert_eq!(response.read_to_end(&mut received).is_err(), is_old);
        assert!(if is_old { old.starts_with(&received) } else { new == received });
    }
    assert!(server.log().contains("the object changed while it was read"));
    assert!(part(&server, "o/a", 0..9) == new[..9]);
    assert!(!web.take_ranges().contains(&"GET".to_owned()), "one change must not end blocks");
    assert!(server.read("o/a").unwrap() == new);
}

#[test]
fn a_wrong_or_ignored_range_yields_no_wrong_byte() {
    let data = body(1, 4 * BLOCK);
    let object = tagged(&data, "1");
    let at_the_start = {
        let object = object.clone();
        move |request: &Request| match request.header("range") {
            None => object.clone(),
            Some(_) => Reply { status: 206, body: object.body.slice(..BLOCK), ..object.clone() }
                .with("content-range", format!("bytes 0-{}/{}", BLOCK - 1, 4 * BLOCK)),
        }
    };
    let too_long = {
        let object = object.clone();
        move |request: &Request| Reply {
            body: object.body.clone(),
            ..object.clone().cut_to(request)
        }
    };
    let ignored = {
        let object = object.clone();
        move |_: &Request| object.clone()
    };
    let answers: [Answer; 3] = [Box::new(at_the_start), Box::new(too_long), Box::new(ignored)];
    let web = Web::serving(object.clone());
    let server = in_front_of(&web, "");
    for (case, answer) in answers.into_iter().enumerate() {
        web.serve(object.clone());
        part(&server, &format!("o/warm{case}"), 0..1);
        web.set(answer);
        for key in [format!("o/warm{case}"), format!("o/cold{case}")] {
            assert!(
                part(&server, &key, 2 * BLOCK..3 * BLOCK) == data[2 * BLOCK..3 * BLOCK],
                "{key}"
            );
            assert!(server.read(&key).unwrap() == data, "{key}");
        }
    }
}

#[test]
fn an_origin_that_refuses_a_range_is_asked_without_one() {
    let web = Web::start(|request| match request.header("range") {
        Some(_) => Reply::new(501, ""),
        None => Reply::new(200, "whole"),
    });
    assert_eq!(in_front_of(&web, "").read("o/a").unwrap(), "whole");
}

#[test]
fn a_block_that_is_cut_short_is_resumed_or_fails_and_is_never_stored() {
    let data = body(1, 2 * BLOCK);
    let object = tagged(&data, "1");
    let cut =
        move |request: &Request| Reply { cut_at: Some(100), ..object.clone().fitted_to(request) };
    let web = Web::start(cut.clone());
    let server = in_front_of(&web, "headers = { Authorization = 'Bearer hidden' }");
    let failed = get(&server, "o/a", &[]);
    assert_eq!(failed.status(), 502);
    let text = failed.text().unwrap();
    assert!(
        text.contains(&format!("http://127.0.0.1:{}: its reply was cut short", web.port)),
        "{text}"
    );
    assert!(!text.contains("hidden") && !server.log().contains("hidden"));
    assert_eq!(server.json("/v1/explain/o/a")["origin"]["blocks_held"], 0);

    web.take_asked();
    let calls = AtomicUsize::new(0);
    web.set(move |request| match calls.fetch_add(1, SeqCst) {
        0 => cut(request),
        1 => Reply::new(503, ""),
        _ => Reply { cut_at: None, ..cut(request) },
    });
    assert!(server.read("o/a").unwrap() == data);
    let rest = format!("100-{}", 2 * BLOCK - 1);
    assert_eq!(web.take_ranges()[1..], [rest.clone(), rest]);
}

#[test]
fn an_object_whose_validator_never_holds_is_read_whole_in_the_end() {
    let data = body(1, 12 * MIB);
    let object = data.clone();
    let calls = AtomicUsize::new(0);
    let web = Web::start(move |request| {
        tagged(&object, &calls.fetch_add(1, SeqCst).to_string()).fitted_to(request)
    });
    let server = in_front_of(&web, "block_size = '1MiB'");
    let whole = (0..4).find_map(|_| get(&server, "o/a", &[]).bytes().ok());
    assert!(whole.unwrap() == data);
}
