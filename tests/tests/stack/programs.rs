//! The processes that make chains. Each exports to the stack's Collector and to nothing else.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::thread;

use crate::servers::{DEADLINE, variable};

const TROUBLE: &str = env!("CARGO_BIN_EXE_trouble");

#[derive(Clone, Copy, Debug)]
pub(crate) enum Protocol {
    Http,
    Grpc,
}

impl Protocol {
    pub(crate) const ALL: [Self; 2] = [Self::Http, Self::Grpc];

    pub(crate) fn endpoint(self) -> String {
        variable(match self {
            Self::Http => "STACK_OTLP_HTTP",
            Self::Grpc => "STACK_OTLP_GRPC",
        })
    }

    fn name(self) -> &'static str {
        match self {
            Self::Http => "http/protobuf",
            Self::Grpc => "grpc",
        }
    }
}

pub(crate) fn exporting(program: &Path, protocol: Protocol) -> Command {
    let mut command = Command::new(program);
    command.env_clear().env("OTEL_EXPORTER_OTLP_ENDPOINT", protocol.endpoint());
    command.env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol.name());
    command.env("OTEL_METRIC_EXPORT_INTERVAL", "1000").env("WAITCHAIN_SHUTDOWN_TIMEOUT", "60s");
    command
}

/// Runs a binary of `example-dpp` to its end. Its services' names are fixed, so this gives a search
/// tag that only this run's spans have.
pub(crate) fn run_example(name: &str, protocol: Protocol, settings: &[(&str, &str)]) -> String {
    let run = format!("{:x}", fastrand::u64(..));
    let mut command = exporting(&Path::new(TROUBLE).with_file_name(name), protocol);
    command.env("OTEL_RESOURCE_ATTRIBUTES", format!("run={run}"));
    let output = command.env("WAITCHAIN_STALL_AFTER", "1h").envs(settings.iter().copied()).output();
    let output = output.unwrap_or_else(|error| panic!("{name} is not built: {error}"));
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    format!("run:{run}")
}

/// An example of `waitchain-sqlx`, on the stack's database.
pub(crate) fn sqlx_example(name: &str) -> Command {
    let program = Path::new(TROUBLE).with_file_name("examples").join(name);
    let mut command = exporting(&program, Protocol::Http);
    command.env("DATABASE_URL", variable("STACK_POSTGRES_URL")).env("WAITCHAIN_STALL_AFTER", "1h");
    command
}

/// A running `tests/stack/trouble.rs`, which lists the orders. Dropping it kills the process.
pub(crate) struct Trouble {
    child: Child,
    done: mpsc::Receiver<String>,
}

impl Trouble {
    pub(crate) fn start(service: &str, protocol: Protocol, settings: &[(&str, &str)]) -> Self {
        let mut command = exporting(Path::new(TROUBLE), protocol);
        command.env("OTEL_SERVICE_NAME", service).env("WAITCHAIN_MIN_WAIT", "0");
        command.env("WAITCHAIN_STALL_AFTER", "1h").envs(settings.iter().copied());
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stdout.take().unwrap()).lines();
        let (say_done, done) = mpsc::channel();
        thread::spawn(move || lines.map_while(Result::ok).try_for_each(|it| say_done.send(it)));
        Self { child, done }
    }

    /// A process that is stuck by `order`, and soon says so.
    pub(crate) fn stuck(service: &str, order: &str) -> Self {
        let mut stuck = Self::start(service, Protocol::Http, &[("WAITCHAIN_STALL_AFTER", "1s")]);
        stuck.carry_out(order);
        stuck
    }

    pub(crate) fn carry_out(&mut self, order: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{order}").unwrap();
        assert_eq!(self.done.recv_timeout(DEADLINE).as_deref(), Ok(order));
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    pub(crate) fn exit(mut self) {
        drop(self.child.stdin.take());
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Trouble {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
