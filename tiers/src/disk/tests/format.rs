//! Whose files these are, and that format 1 stays readable.

use super::*;

/// Puts of `a` and `gone`, another of `a`, and a delete of `gone`.
const SEGMENT_1: &str = "\
    2d2d646561642d2d985a206e319a98271b1d54e7f969f3fc2200000001000100\
    610101000000000000000000000000030000000000000040bfc88c7aa03c0f6f\
    6c6400000000000000000000000000002d2d646561642d2d0a5d3a2460fe81f6\
    3b70b1ee5975010d2500000004000100676f6e65010100000000000000000000\
    0000030000000000000040bfc88c7aa03c0f6f6c640000000000000000000000\
    48f064217a9c9740fa25f6ca03e751671b1d54e7f969f3fc2200000001000100\
    6101010000000000000000000000000300000000000000b831e6ac8830b74d6e\
    65770000000000000000000000000000118edf2051dbdfd0f46739ff2d0286fc\
    3b70b1ee5975010d0000000000000300";
/// A put of `large`.
const SEGMENT_2: &str = "\
    2fa907f7d94677c33d6b1cfbca5484baea8e9a67efbe69593300000005000200\
    6c617267650101000000000000000000000000e093040000000000d1218e0693\
    3c3bf03f9340484a3fbaf8a7b5475cd4194cd800000000000000000000000000";
const SNAPSHOT_CHECKSUM: u64 = 0xfaf5_0f38_f7ea_af6b;

#[tokio::test]
async fn a_format_1_folder_opens() {
    let rig = Rig::new(MIB);
    let unhex = |hex: &str| -> Bytes {
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        (0..hex.len()).step_by(2).map(byte).collect()
    };
    for (name, bytes) in [
        ("0000000000000001.segment", unhex(SEGMENT_1)),
        ("0000000000000002.segment", unhex(SEGMENT_2)),
        ("0000000200000000.body", filler(1, 300_000)),
    ] {
        let name = format!("terrace1-0123456789abcdef-{name}");
        fs::write(rig.folder.path().join(name), bytes).unwrap();
    }
    rig.open().close().await.unwrap();
    assert_eq!(Checksum::of(&fs::read(&rig.files(".index")[0]).unwrap()), SNAPSHOT_CHECKSUM);
    let disk = rig.open();
    assert_eq!((get(&disk, "a").await.unwrap(), get(&disk, "gone").await), ("new".into(), None));
    assert_eq!(get(&disk, "large").await, Some(filler(1, 300_000)));
}

#[tokio::test]
async fn a_second_opener_is_refused_until_the_first_is_gone() {
    let rig = Rig::new(MIB);
    let first = rig.open();
    let error = rig.try_open().err().unwrap();
    assert!(error.to_string().contains("in use by another process"), "{error}");
    drop(first);
    rig.open();
}

#[tokio::test]
async fn an_unknown_format_is_refused_and_left_alone() {
    let rig = Rig::new(MIB);
    let newer = rig.folder.path().join("terrace2-0123456789abcdef-anything");
    fs::write(&newer, "data").unwrap();
    assert_eq!(rig.try_open().err().unwrap().kind(), ErrorKind::UnknownFormat);
    assert_eq!(rig.files(""), [newer]);
}

#[tokio::test]
async fn foreign_files_are_left_alone() {
    let rig = Rig::new(MIB);
    let foreign =
        ["notes.tmp", "1.segment", "terrace1-x-1.body"].map(|n| rig.folder.path().join(n));
    foreign.iter().for_each(|path| fs::write(path, "mine").unwrap());
    let disk = rig.open();
    for name in 0..30 {
        put(&disk, name, filler(name, 100_000)).await;
    }
    drop(disk);
    drop(rig.open());
    assert!(foreign.iter().all(|path| fs::read(path).unwrap() == b"mine"));
}

#[tokio::test]
async fn a_read_only_tier_serves_and_changes_nothing() {
    let mut rig = Rig::new(MIB);
    let disk = rig.open();
    put(&disk, "a", "sound").await;
    put(&disk, "b", "flipped").await;
    disk.close().await.unwrap();
    rig.flip(b"flipped", 0);
    rig.options.read_only = true;
    let contents = || rig.files("").into_iter().map(|p| fs::read(p).unwrap()).collect::<Vec<_>>();
    let before = contents();
    let disk = rig.open();
    assert_eq!((get(&disk, "a").await.unwrap(), salvage(&disk, "b").await), ("sound".into(), None));
    assert!(try_put(&disk, "a", "other").await.is_err());
    disk.ping().await.unwrap();
    disk.close().await.unwrap();
    assert_eq!(contents(), before);
}
