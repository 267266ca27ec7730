//! Whose files these are, and that format 1 stays readable.

use super::*;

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
    let (before, disk) = (contents(), rig.open());
    assert_eq!((get(&disk, "a").await.unwrap(), salvage(&disk, "b").await), ("sound".into(), None));
    assert!(try_put(&disk, "a", "other").await.is_err());
    disk.ping().await.unwrap();
    disk.close().await.unwrap();
    assert_eq!(contents(), before);
}
