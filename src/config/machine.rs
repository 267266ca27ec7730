//! How much memory and disk space this process has, for the sizes that depend on it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::LazyLock;
use std::{fs, io};

/// The memory that this process may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct MemoryLimit {
    pub bytes: u64,
    /// Whether a cgroup sets it, and not the machine's size.
    pub is_container: bool,
}

/// The limit as it was when it was first asked for.
pub(crate) fn memory() -> MemoryLimit {
    static LIMIT: LazyLock<MemoryLimit> = LazyLock::new(|| {
        // SAFETY: the call takes a constant, and touches no memory.
        let pages = unsafe { libc::sysconf(libc::_SC_PHYS_PAGES) };
        // SAFETY: as above.
        let page_bytes = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
        let known = u64::try_from(pages).ok().zip(u64::try_from(page_bytes).ok());
        let physical = known.map_or(u64::MAX, |(pages, bytes)| pages.saturating_mul(bytes));
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        match cgroup_limit(Path::new("/sys/fs/cgroup"), &groups) {
            Some(bytes) if bytes < physical => MemoryLimit { bytes, is_container: true },
            _ => MemoryLimit { bytes: physical, is_container: false },
        }
    });
    *LIMIT
}

impl MemoryLimit {
    /// The default of a budget outside the tiers: `usual`, unless that is over a sixteenth.
    pub fn fit(self, usual: u64) -> u64 {
        usual.min(self.bytes / 16)
    }
}

/// The lowest limit on any of this process's `groups` or their parents. A container often sees its
/// own group as the root of the mount, whatever path is listed, and the parents include that.
fn cgroup_limit(mount: &Path, groups: &str) -> Option<u64> {
    let limits = groups.lines().filter_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let (root, names): (_, &[&str]) = match controllers {
            "" => (mount.to_owned(), &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        let folders = Path::new(path.trim_start_matches('/')).ancestors();
        let files = folders.flat_map(|folder| names.iter().map(move |name| folder.join(name)));
        files.filter_map(|file| fs::read_to_string(root.join(file)).ok()?.trim().parse().ok()).min()
    });
    limits.min()
}

pub(crate) struct Filesystem {
    pub device: u64,
    pub bytes: u64,
}

/// The filesystem that holds `path`, or that would once it is made. It blocks.
pub(crate) fn filesystem(path: &Path) -> io::Result<Filesystem> {
    let path = std::path::absolute(path)?;
    let existing = path.ancestors().find(|folder| folder.exists()).unwrap_or(&path);
    let figures = rustix::fs::statvfs(existing)?;
    let bytes = figures.f_blocks.saturating_mul(figures.f_frsize);
    Ok(Filesystem { device: existing.metadata()?.dev(), bytes })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_counts_in_both_versions() {
        let mount = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("pod/app/memory.max", "max\n"),
            ("pod/memory.max", "300\n"),
            ("other/memory.max", "1\n"),
            ("memory/memory.limit_in_bytes", "500\n"),
        ] {
            let path = mount.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, limit).unwrap();
        }
        let limit = |groups| cgroup_limit(mount.path(), groups);
        assert_eq!(limit("0::/pod/app\n"), Some(300));
        assert_eq!(limit("5:cpu:/other\n4:blkio,memory:/docker/a:b\n"), Some(500));
        assert_eq!([limit("0::/\n"), limit("")], [None, None]);
    }
}
