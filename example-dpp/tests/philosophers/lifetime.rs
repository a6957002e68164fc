//! However a table ends, none of its processes stays.

use std::io::{BufRead, BufReader, Read};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System, UpdateKind};

use crate::program::{Running, command, start};

struct EndlessTable {
    host: Running,
    /// p1 first.
    children: Vec<Pid>,
}

impl EndlessTable {
    fn start() -> Self {
        let mut host = start(&mut command("--table complete --nodes 4 --meals 1000000 --json"));
        host.0.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();

        let mut system = System::new();
        let details = ProcessRefreshKind::nothing().without_tasks().with_cmd(UpdateKind::Always);
        system.refresh_processes_specifics(ProcessesToUpdate::All, true, details);
        let parent = sysinfo::Pid::from_u32(host.0.id());
        let mut children: Vec<_> =
            system.processes().values().filter(|child| child.parent() == Some(parent)).collect();
        children.sort_by_key(|child| child.cmd().last());
        assert_eq!(children.len(), 4);
        Self { children: children.iter().map(|child| pid(child.pid().as_u32())).collect(), host }
    }

    fn signal_host(&self, signal: Signal) {
        kill(pid(self.host.0.id()), signal).unwrap();
    }

    /// Gives stderr, less its progress lines.
    #[track_caller]
    fn ends_with(self, code: i32) -> String {
        let stderr = self.host.end().with_code(code).stderr;
        assert!(self.children.iter().all(|&child| kill(child, None).is_err()));
        stderr.lines().filter(|line| !line.ends_with("meals eaten")).collect()
    }
}

fn pid(id: u32) -> Pid {
    Pid::from_raw(id.try_into().unwrap())
}

#[test]
fn on_ctrl_c_and_sigterm() {
    for (signal, code) in [(Signal::SIGINT, 130), (Signal::SIGTERM, 143)] {
        let table = EndlessTable::start();
        table.signal_host(signal);
        assert_eq!(table.ends_with(code), "");
    }
}

#[test]
fn when_the_host_is_killed() {
    let table = EndlessTable::start();
    table.signal_host(Signal::SIGKILL);
    let ended = table.host.end();
    assert!(ended.code.is_none() && !ended.stderr.contains("panic"), "{}", ended.stderr);
}

#[test]
fn when_a_child_crashes() {
    let table = EndlessTable::start();
    kill(table.children[2], Signal::SIGKILL).unwrap();
    let error = table.ends_with(1);
    assert!(error.starts_with("error: p3 crashed"), "{error}");
}

#[test]
fn when_the_reader_closes_the_pipe() {
    let mut table = EndlessTable::start();
    drop(table.host.0.stdout.take());
    assert_eq!(table.ends_with(0), "");
}

#[test]
fn a_long_run_shows_progress_until_it_is_stopped() {
    let mut host = start(&mut command("--nodes 3 --meals 1000000"));
    let line = BufReader::new(host.0.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
    assert!(line.ends_with(" of 3000000 meals eaten"), "{line}");
}
