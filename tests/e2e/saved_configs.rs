//! Configs as people's editors save them.

use std::process::Command;

use crate::support::BINARY;

const CONFIG: &str = "# Café\n[oracle]\npolicy = \"cascade\"\n\
    [[provider]]\nname = \"ram\"\ntype = \"memory\"\ncapacity = \"1500 MB\"\n";

fn check(bytes: impl AsRef<[u8]>) -> (i32, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    let output = Command::new(BINARY).args(["check", "-c"]).arg(file.path()).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

#[test]
fn marks_encodings_line_ends_and_letter_case_change_nothing() {
    let expected = check(CONFIG);
    assert!(expected.1.contains("cascade") && expected.1.contains("1.4 GiB"), "{expected:?}");
    let windows = format!("\u{feff}{}", CONFIG.replace('\n', "\r\n"));
    let utf16 = |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect();
    let shouted =
        CONFIG.replace("cascade", "Cascade").replace("memory", "MEMORY").replace("MB", "mb");
    for saved in [
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        windows.clone().into_bytes(),
        shouted.into(),
    ] {
        assert_eq!(check(saved), expected);
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_cause() {
    for (saved, cause) in [
        (CONFIG.replace("1500", "1,500"), "line 7: provider.capacity: a comma is ambiguous"),
        (CONFIG.replace("1500", "1.500"), "may mark thousands"),
        (r#"data_dir = "C:\Users\me""#.into(), "Windows path"),
        (r#"data_dir = "D:\temp\new""#.into(), "a backslash"),
        (CONFIG.replace("policy =", "policy\u{a0}="), "non-breaking space"),
        (CONFIG.replace("\"ram\"", "“ram”"), "straight quotes"),
        (format!("```toml\n{CONFIG}```"), "Markdown"),
        (format!("{CONFIG}#{}", " ".repeat(1 << 20)), "limit of 1 MiB"),
        (
            format!("[[access.rule]]\naction = 'deny'\nkey_regex = '{}'", "a".repeat(4097)),
            "4096 bytes",
        ),
    ] {
        let (status, message) = check(saved);
        assert!(status == 2 && message.contains(cause), "{message}");
    }
}
