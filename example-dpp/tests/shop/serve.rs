//! The mode that only serves.

use std::io::{BufRead, BufReader, Read};
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sysinfo::{ProcessesToUpdate, System};

use crate::shop;

struct Serving {
    parent: Child,
    url: String,
    services: Vec<Pid>,
}

impl Serving {
    fn start(flags: &[&str]) -> Self {
        let mut command = shop();
        command.arg("serve").args(flags).env("WAITCHAIN_MIN_WAIT", "0");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut parent = command.spawn().unwrap();
        let url = BufReader::new(parent.stdout.take().unwrap()).lines().next().unwrap().unwrap();

        let mut system = System::new();
        system.refresh_processes(ProcessesToUpdate::All, true);
        let services: Vec<_> = (system.processes().values())
            .filter(|it| it.thread_kind().is_none())
            .filter(|it| it.parent().is_some_and(|pid| pid.as_u32() == parent.id()))
            .map(|it| Pid::from_raw(it.pid().as_u32() as i32))
            .collect();
        assert_eq!(services.len(), 3);
        Self { parent, url, services }
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.parent.id() as i32), signal).unwrap();
    }

    /// Reads stderr, which the services share, to its end: all of them have then exited.
    fn errors(&mut self) -> String {
        let mut errors = String::new();
        self.parent.stderr.take().unwrap().read_to_string(&mut errors).unwrap();
        errors
    }

    fn exit_code(mut self) -> Option<i32> {
        let status = self.parent.wait().unwrap();
        for service in self.services {
            assert!(kill(service, None).is_err(), "process {service} is left behind");
        }
        status.code()
    }
}

#[tokio::test]
async fn either_version_answers_through_all_three_services_until_stdin_closes() {
    for flags in [&[][..], &["--plain"]] {
        let mut serving = Serving::start(flags);
        let http = reqwest::Client::builder().no_proxy().build().unwrap();

        for _ in 0..3 {
            let reply = http.get(&serving.url).send().await.unwrap();
            assert_eq!(reply.text().await.unwrap(), "12 units\n", "{flags:?}");
        }

        drop(serving.parent.stdin.take());
        assert_eq!(serving.errors(), "");
        assert_eq!(serving.exit_code(), Some(0));
    }
}

#[test]
fn a_signal_stops_every_service() {
    for (signal, code) in [(Signal::SIGINT, 130), (Signal::SIGTERM, 143)] {
        let mut serving = Serving::start(&[]);
        serving.signal(signal);
        assert_eq!(serving.errors(), "");
        assert_eq!(serving.exit_code(), Some(code));
    }
}

#[test]
fn the_services_do_not_outlive_a_killed_parent() {
    let mut serving = Serving::start(&[]);
    serving.signal(Signal::SIGKILL);
    assert_eq!(serving.errors(), "");
    assert_eq!(serving.parent.wait().unwrap().code(), None);
}

#[test]
fn a_service_that_dies_stops_the_rest() {
    let mut serving = Serving::start(&[]);
    kill(serving.services[0], Signal::SIGKILL).unwrap();
    assert!(serving.errors().ends_with(" has exited\n"));
    assert_eq!(serving.exit_code(), Some(1));
}
