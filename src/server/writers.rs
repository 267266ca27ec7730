//! Whether a program has written to a file and not yet closed it.
//!
//! The first half of a config is often a valid config, so a writer's pause must not pass for a
//! save. Only Linux reports the close; elsewhere, no file ever counts as open.

pub(super) use system::Writers;

#[cfg(target_os = "linux")]
mod system {
    use std::collections::HashMap;
    use std::ffi::OsString;
    use std::mem::MaybeUninit;
    use std::os::fd::OwnedFd;
    use std::os::unix::ffi::OsStringExt;
    use std::path::PathBuf;
    use std::time::{Duration, Instant};

    use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

    /// How long a silent writer holds a reload back.
    const WRITER_TIMEOUT: Duration = Duration::from_secs(60);

    pub(crate) struct Writers {
        inotify: Option<OwnedFd>,
        /// The last write to each open file, by its folder's watch and its name.
        open: HashMap<(i32, OsString), Instant>,
    }

    impl Writers {
        pub(crate) fn new() -> Self {
            let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok();
            Self { inotify, open: HashMap::new() }
        }

        /// Whether any of `paths` is being written. It knows of writes since it was first asked.
        pub(crate) fn any(&mut self, paths: impl Iterator<Item = PathBuf>) -> bool {
            let Some(inotify) = &self.inotify else { return false };
            let watch = |path: PathBuf| {
                let path = path.canonicalize().ok()?;
                let events = WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::MOVED_TO;
                let folder = inotify::add_watch(inotify, path.parent()?, events).ok()?;
                Some((folder, path.file_name()?.to_owned()))
            };
            let files: Vec<_> = paths.filter_map(watch).collect();

            let mut buffer = [MaybeUninit::uninit(); 4096];
            let mut events = inotify::Reader::new(inotify, &mut buffer);
            while let Ok(event) = events.next() {
                let Some(name) = event.file_name() else { continue };
                let file = (event.wd(), OsString::from_vec(name.to_bytes().to_vec()));
                if event.events().contains(ReadFlags::MODIFY) {
                    self.open.insert(file, Instant::now());
                } else {
                    self.open.remove(&file);
                }
            }
            self.open.retain(|_, written| written.elapsed() < WRITER_TIMEOUT);
            files.iter().any(|file| self.open.contains_key(file))
        }
    }

    #[cfg(test)]
    #[test]
    fn a_file_is_open_from_its_first_write_until_it_is_closed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("terrace.toml");
        std::fs::write(&path, "old").unwrap();
        let mut writers = Writers::new();
        let mut is_open = || writers.any([path.clone()].into_iter());
        assert!(!is_open());
        let file = std::fs::File::create(&path).unwrap();
        assert!(is_open() && is_open());
        drop(file);
        assert!(!is_open());
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    pub(crate) struct Writers;

    impl Writers {
        pub(crate) fn new() -> Self {
            Self
        }

        pub(crate) fn any(&mut self, _: impl Iterator<Item = std::path::PathBuf>) -> bool {
            false
        }
    }
}
