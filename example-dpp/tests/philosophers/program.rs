//! Runs the program, apart from the environment's own settings.

use std::io::Read;
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::Value;

pub(crate) const DEADLINE: Duration = Duration::from_secs(120);

pub(crate) fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_example-dpp"));
    for (name, _) in std::env::vars_os() {
        let upper = name.to_string_lossy().to_uppercase();
        if upper.starts_with("OTEL_")
            || upper.starts_with("WAITCHAIN_")
            || upper.ends_with("_PROXY")
        {
            command.env_remove(name);
        }
    }
    command.args(arguments.split_whitespace()).current_dir(env!("CARGO_TARGET_TMPDIR"));
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Killed when dropped, so that a failed test leaves nothing behind.
pub(crate) struct Running(pub(crate) Child);

#[derive(Debug)]
pub(crate) struct Ended {
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

pub(crate) fn start(command: &mut Command) -> Running {
    Running(command.spawn().unwrap())
}

#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> Ended {
    start(command).end().with_code(0)
}

#[track_caller]
pub(crate) fn assert_no_warning(ended: &Ended) {
    assert!(!ended.stderr.contains("warning"), "{}", ended.stderr);
}

/// Gives stderr.
#[track_caller]
pub(crate) fn fail(command: &mut Command) -> String {
    let ended = start(command).end();
    assert!(matches!(ended.code, Some(1 | 2)) && ended.stdout.is_empty(), "{ended:#?}");
    ended.stderr
}

#[track_caller]
pub(crate) fn eventually<T>(mut attempt: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = attempt() {
            return value;
        }
        assert!(started.elapsed() < DEADLINE, "it never happened");
        thread::sleep(Duration::from_millis(10));
    }
}

impl Running {
    /// Children share the program's stderr, so this fails if any of them outlives it for long.
    pub(crate) fn end(mut self) -> Ended {
        let (stdout, stderr) = (drain(self.0.stdout.take()), drain(self.0.stderr.take()));
        let code = eventually(|| self.0.try_wait().unwrap()).code();
        eventually(|| stderr.is_finished().then_some(()));
        Ended { code, stdout: stdout.join().unwrap(), stderr: stderr.join().unwrap() }
    }
}

fn drain(pipe: Option<impl Read + Send + 'static>) -> thread::JoinHandle<String> {
    thread::spawn(|| pipe.map(|pipe| std::io::read_to_string(pipe).unwrap()).unwrap_or_default())
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Ended {
    #[track_caller]
    pub(crate) fn with_code(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        self
    }

    pub(crate) fn chains(&self) -> Vec<Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
