//! Starts and stops the three services' processes.

use std::env;
use std::hash::{BuildHasher, RandomState};
use std::io::Write;
use std::process::Stdio;
use std::task::Poll;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdout, Command};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use crate::child::{ANSWER, Service, Version};

/// Longer than both of a service's exporters take to give up on a collector.
const STOP_WITHIN: Duration = Duration::from_secs(20);

type Output = Box<dyn Write + Send>;

pub(crate) struct Processes {
    version: Version,
    output: fn() -> Output,
    token: String,
    running: Vec<Process>,
}

struct Process {
    service: Service,
    child: Child,
    answers: mpsc::UnboundedReceiver<String>,
    has_printed: JoinHandle<bool>,
}

impl Processes {
    /// What the services print goes to `output`.
    pub(crate) fn new(version: Version, output: fn() -> Output) -> Self {
        // The standard hasher is seeded by the operating system.
        let random = || format!("{:016x}", RandomState::new().hash_one(()));
        let token = env::var("WAITCHAIN_TOKEN").unwrap_or_else(|_| random());
        Self { version, output, token, running: Vec::new() }
    }

    /// Gives the shop's URL. The bank begins to index `archive`, if there is one.
    pub(crate) async fn start(&mut self, archive: Option<String>) -> Result<String> {
        let bank = self.start_one(Service::Bank, archive).await?;
        let stock = self.start_one(Service::Stock, Some(bank)).await?;
        self.start_one(Service::Shop, Some(stock)).await
    }

    async fn start_one(&mut self, service: Service, upstream: Option<String>) -> Result<String> {
        let mut command = Command::new(env::current_exe()?);
        command.args(["child", &service.to_string(), &self.version.to_string()]).args(upstream);
        command.env("OTEL_SERVICE_NAME", service.to_string()).env("WAITCHAIN_TOKEN", &self.token);
        // OpenTelemetry's default is to send to localhost.
        for signal in ["TRACES", "METRICS"] {
            let endpoints = [String::new(), format!("{signal}_")]
                .map(|which| env::var(format!("OTEL_EXPORTER_OTLP_{which}ENDPOINT")));
            if endpoints.iter().flatten().all(|url| url.trim().is_empty()) {
                command.env(format!("OTEL_{signal}_EXPORTER"), "none");
            }
        }
        // Ctrl-C then reaches only us, and the services get to flush.
        #[cfg(unix)]
        command.process_group(0);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;

        let (answer, answers) = mpsc::unbounded_channel();
        let stdout = child.stdout.take().context("stdout is not piped")?;
        let has_printed = tokio::spawn(relay(stdout, answer, (self.output)()));
        self.running.push(Process { service, child, answers, has_printed });
        self.process(service)?.answer().await
    }

    pub(crate) async fn until_waiting(&mut self, service: Service, resource: &str) -> Result<()> {
        let process = self.process(service)?;
        let stdin = process.child.stdin.as_mut().context("stdin is not piped")?;
        stdin.write_all(format!("{resource}\n").as_bytes()).await?;
        process.answer().await.map(drop)
    }

    pub(crate) async fn until_one_exits(&mut self) -> anyhow::Error {
        std::future::poll_fn(|cx| {
            let mut all = self.running.iter_mut();
            all.find_map(|it| it.answers.poll_recv(cx).is_ready().then_some(it.service))
                .map_or(Poll::Pending, |service| Poll::Ready(anyhow!("{service} has exited")))
        })
        .await
    }

    /// Waits until every process has gone, and says whether any printed something.
    pub(crate) async fn stop(mut self) -> Result<bool> {
        for process in &mut self.running {
            drop(process.child.stdin.take());
        }
        let mut results = Vec::new();
        for process in self.running {
            results.push(process.finish().await);
        }
        results.into_iter().try_fold(false, |any, printed| Ok(printed? || any))
    }

    fn process(&mut self, service: Service) -> Result<&mut Process> {
        let process = self.running.iter_mut().find(|process| process.service == service);
        process.with_context(|| format!("{service} has not been started"))
    }
}

impl Process {
    async fn answer(&mut self) -> Result<String> {
        self.answers.recv().await.with_context(|| format!("{} has exited", self.service))
    }

    async fn finish(mut self) -> Result<bool> {
        if tokio::time::timeout(STOP_WITHIN, self.child.wait()).await.is_err() {
            self.child.kill().await?;
        }
        let status = self.child.wait().await?;
        ensure!(status.success(), "{} ended with {status}", self.service);
        Ok(self.has_printed.await?)
    }
}

/// Sorts a child's lines into answers and output, and says whether there was any output.
async fn relay(from: ChildStdout, answers: mpsc::UnboundedSender<String>, mut to: Output) -> bool {
    let mut lines = BufReader::new(from).lines();
    let mut has_printed = false;
    while let Ok(Some(line)) = lines.next_line().await {
        if let Some(answer) = line.strip_prefix(ANSWER) {
            let _ = answers.send(answer.to_owned());
        } else {
            has_printed = true;
            let _ = tokio::task::block_in_place(|| writeln!(to, "{line}"));
        }
    }
    has_printed
}
