//! What `/proc` says about the processes that a test started.

use rustix::process::{Resource, getrlimit, setrlimit};
use std::fs;
use std::path::Path;

fn read(pid: u32, file: &str) -> String {
    fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default()
}

/// A number from a file of `Name: value` lines, such as `status`, `io` or `smaps_rollup`.
pub fn field(pid: u32, file: &str, name: &str) -> u64 {
    let text = read(pid, file);
    let line = text
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    line.and_then(|line| line.split_whitespace().next()?.parse().ok())
        .unwrap_or(0)
}

/// A zombie is not alive.
pub fn is_alive(pid: u32) -> bool {
    read(pid, "stat")
        .rsplit_once(") ")
        .is_some_and(|(_, rest)| !rest.starts_with(['Z', 'X']))
}

pub fn children(pid: u32) -> Vec<u32> {
    let all = fs::read_dir("/proc").unwrap().flatten();
    let all = all.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    all.filter(|child| field(*child, "status", "PPid") == u64::from(pid))
        .collect()
}

pub fn descendants(pid: u32) -> Vec<u32> {
    children(pid)
        .into_iter()
        .flat_map(|child| [vec![child], descendants(child)].concat())
        .collect()
}

/// How long its live threads have run.
pub fn cpu_time(pid: u32) -> std::time::Duration {
    let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let nanos = threads.filter_map(|thread| {
        fs::read_to_string(thread.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    });
    std::time::Duration::from_nanos(nanos.sum())
}

pub fn descriptors(pid: u32) -> usize {
    fs::read_dir(format!("/proc/{pid}/fd")).unwrap().count()
}

/// How many distinct plugin libraries are mapped.
/// Whether a worker has its plugin's dependencies as a library of their own.
pub fn has_shared_dependencies(pid: u32) -> bool {
    let maps = std::fs::read_to_string(format!("/proc/{pid}/maps")).unwrap();
    maps.contains("memfd:replug-dependencies")
}

pub fn mapped_plugins(pid: u32) -> usize {
    let maps = read(pid, "maps");
    let own = maps.lines().filter(|line| line.contains("memfd:replug-"));
    std::collections::BTreeSet::from_iter(own.map(|line| line.split_whitespace().nth(4))).len()
}

/// The bytes in all files at and below `path`.
pub fn disk_usage(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .map(|entry| disk_usage(&entry.path()))
            .sum(),
        Err(_) => path.symlink_metadata().map_or(0, |file| file.len()),
    }
}

/// For thousands of connections from this process.
pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum.map(|most| most.min(65_536));
    setrlimit(Resource::Nofile, limit).unwrap();
}
