//! How much memory the process can count on.

use std::fs;
use std::path::Path;

/// The lower of the machine's available memory and the limit of any enclosing control group.
pub fn limit() -> Option<u64> {
    limit_under(Path::new("/"))
}

fn limit_under(root: &Path) -> Option<u64> {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let meminfo = read("proc/meminfo".as_ref());
    let available = meminfo.lines().find_map(|line| {
        let kibibytes = line.strip_prefix("MemAvailable:")?.strip_suffix("kB")?;
        kibibytes.trim().parse::<u64>().ok()?.checked_mul(1024)
    });
    let mut limits = Vec::from_iter(available);
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let (mount, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let text = read(&Path::new(mount).join(group).join(file));
            limits.extend(text.trim().parse::<u64>());
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_counts() {
        let root = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
            limit_under(root.path())
        };
        assert_eq!(write("proc/self/cgroup", "4:memory:/x\n0::/a/b\n"), None);
        let meminfo = "MemTotal: 99 kB\nMemAvailable:    8 kB\n";
        assert_eq!(write("proc/meminfo", meminfo), Some(8192));
        assert_eq!(write("sys/fs/cgroup/a/b/memory.max", "max\n"), Some(8192));
        assert_eq!(write("sys/fs/cgroup/a/memory.max", "5000\n"), Some(5000));
        let version_1 = "sys/fs/cgroup/memory/x/memory.limit_in_bytes";
        assert_eq!(write(version_1, "4000\n"), Some(4000));
    }
}
