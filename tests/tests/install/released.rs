//! Programs that were written against the last release keep working, alone and beside today's.
//!
//! The release comes from the git history. Everything is built in the workspace's own target
//! folder, where the dependencies are built already.

use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;
use std::{fs, thread};

use serde_json::Value;

use crate::process::{DEADLINE, Process, cargo, checkout, hops, request, run};
use crate::project::{blocks, edit};

const RELEASE: &str = "b98a0f333a688ba3a4129ab6abbfd44e52974831";

/// The two programs of `example-dpp`.
struct Examples {
    philosophers: PathBuf,
    shop: PathBuf,
}

/// In one go, as they share a lock on the target folder anyway.
static BUILT: LazyLock<[Examples; 3]> =
    LazyLock::new(|| [build_todays(), build_released("released"), build_released("upgraded")]);

fn todays() -> &'static Examples {
    &BUILT[0]
}

fn released() -> &'static Examples {
    &BUILT[1]
}

/// The release's sources on today's crates.
fn upgraded() -> &'static Examples {
    &BUILT[2]
}

fn target() -> &'static Path {
    Path::new(env!("CARGO_TARGET_TMPDIR")).parent().unwrap()
}

fn build(workspace: &Path, prefix: &str) -> Examples {
    run(cargo(workspace, &["build", "-p", "example-dpp", "--target-dir"]).arg(target()));
    let [philosophers, shop] =
        ["example-dpp", "shop"].map(|name| target().join(format!("debug/{prefix}{name}")));
    Examples { philosophers, shop }
}

fn build_todays() -> Examples {
    build(checkout(), "")
}

/// Only manifests are edited. The README's example is built too.
fn build_released(name: &str) -> Examples {
    let root = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
    let _ = fs::remove_dir_all(&root);
    fs::create_dir_all(&root).unwrap();
    let archive = root.join("release.tar");
    run(Command::new("git").current_dir(checkout()).args(["archive", RELEASE, "-o"]).arg(&archive));
    run(Command::new("tar").current_dir(&root).arg("-xf").arg(&archive));
    fs::copy(checkout().join("Cargo.lock"), root.join("Cargo.lock")).unwrap();
    let edit = |file: &str, from: &str, to: &str| edit(&root.join(file), from, to);

    // Under their own version and names, these would take the place of today's in the target folder.
    edit("Cargo.toml", "\nversion = \"0.1.0\"", &format!("\nversion = \"0.1.0+{name}\""));
    edit("example-dpp/Cargo.toml", r#"default-run = "example-dpp""#, "autobins = false");
    let programs =
        [("example-dpp", "src/main.rs"), ("shop", "src/bin/shop/main.rs"), ("readme", "readme.rs")];
    let programs =
        programs.map(|(it, path)| format!("[[bin]]\nname = '{name}-{it}'\npath = '{path}'\n"));
    edit("example-dpp/Cargo.toml", "[lints]", &(programs.concat() + "[lints]"));
    let readme = fs::read_to_string(root.join("README.md")).unwrap();
    fs::write(root.join("example-dpp/readme.rs"), blocks(&readme, "rust")[0]).unwrap();

    if name == "upgraded" {
        edit("Cargo.toml", r#"["layer", "exporter", "#, "[");
        for folder in ["layer", "exporter"] {
            let todays = checkout().join(folder);
            edit("Cargo.toml", &format!("path = {folder:?}"), &format!("path = {todays:?}"));
        }
    }
    build(&root, &format!("{name}-"))
}

/// It exports nothing, and a loaded machine adds no stall to its reports.
fn program(path: &Path) -> Command {
    let mut command = Command::new(path);
    command.env_clear().envs([("OTEL_SDK_DISABLED", "true"), ("WAITCHAIN_STALL_AFTER", "1h")]);
    command
}

/// One of the shop's services, and its URL.
fn service(examples: &Examples, name: &str, upstream: &str) -> (Process, String) {
    let mut command = program(&examples.shop);
    command.args(["child", name, "traced", upstream]);
    let service =
        Process::start(command.envs([("OTEL_SERVICE_NAME", name), ("WAITCHAIN_TOKEN", "made-up")]));
    let url = answer(&service);
    (service, url)
}

/// Its other lines are reports, such as of a worker that the machine held up.
fn answer(service: &Process) -> String {
    loop {
        if let Some(answer) = service.stdout.recv_timeout(DEADLINE).unwrap().strip_prefix("@ ") {
            return answer.to_owned();
        }
    }
}

/// Stages the shop's incident, in which every request must succeed. Gives the checkout's hops.
fn hops_of_the_incident([shop, stock, bank]: [&Examples; 3]) -> Vec<String> {
    let archive = TcpListener::bind("127.0.0.1:0").unwrap();
    let (mut bank, url) = service(bank, "bank", &archive.local_addr().unwrap().to_string());
    let (mut stock, url) = service(stock, "stock", &url);
    let (mut shop, url) = service(shop, "shop", &url);
    let reindex = archive.accept().unwrap();
    let steps = [
        ("GET", "quote/1007", &mut bank, "ledger"),
        ("PUT", "cart/7", &mut stock, "bins"),
        ("POST", "checkout/7", &mut shop, "cart"),
    ];
    let requests = steps.map(|(method, path, service, resource)| {
        let request = request(method, &format!("{url}/{path}"));
        // It answers once somebody waits for the resource.
        writeln!(service.child.stdin.as_mut().unwrap(), "{resource}").unwrap();
        assert_eq!(answer(service), resource);
        request
    });
    // Well over the minimum wait, and over the transit that blurs the start of a wait.
    thread::sleep(Duration::from_millis(750));
    drop(reindex);
    requests.into_iter().for_each(|request| request.join().unwrap());

    let printed = shop.finish();
    let mut reports = printed.chunk_by(|_, line| line.starts_with(' '));
    let report = reports.find(|report| report[0].contains(" for cart: ")).unwrap();
    hops(report.iter().map(String::as_str)).into_iter().map(str::to_owned).collect()
}

const HOPS: [&str; 5] = [
    "cart held by shop (PUT /cart)",
    "reply held by stock (GET /units)",
    "bins held by stock (GET /offer)",
    "reply held by bank (Bank/Balance)",
    "ledger held by bank (reindex)",
];

#[test]
fn the_released_examples_run_unchanged_on_todays_crates() {
    let table = run(&mut program(&upgraded().philosophers));
    assert!(table.contains("for fork p1-p2: granted, length 5, too long"), "{table}");
    assert_eq!(hops_of_the_incident([upgraded(); 3]), HOPS);
}

#[test]
fn a_released_client_gets_the_whole_chain_from_todays_server() {
    assert_eq!(hops_of_the_incident([released(), todays(), todays()]), HOPS);
    assert_eq!(hops_of_the_incident([released(), released(), todays()]), HOPS);
}

/// A released server wants the token itself, which is no longer sent.
#[test]
fn todays_client_loses_no_call_to_a_released_server_and_its_chain_ends_there() {
    assert_eq!(
        hops_of_the_incident([todays(), released(), released()]),
        [HOPS[0], "reply held by stock"]
    );
    assert_eq!(
        hops_of_the_incident([todays(), todays(), released()]),
        [HOPS[0], HOPS[1], HOPS[2], "reply held by bank"]
    );
}

#[test]
fn philosophers_of_both_versions_share_a_table_and_read_each_others_stamps() {
    let sit = |examples: &Examples, name: &str, peer: String| {
        // Long enough for today's to want to send interim stamps.
        let options = "--listen 127.0.0.1:0 --meals 4 --eat 300ms --think 1ms --json";
        let mut command = program(&examples.philosophers);
        command.args(["philosopher", "--name", name, "--peer", &peer]).args(options.split(' '));
        Process::start(&mut command)
    };
    for [first, second] in [[released(), todays()], [todays(), released()]] {
        // Only the earlier name dials.
        let p2 = sit(second, "p2", "p1=127.0.0.1:0".to_owned());
        let line = p2.stderr.recv_timeout(DEADLINE).unwrap();
        let p1 = sit(first, "p1", format!("p2={}", line.split_once("listens on ").unwrap().1));

        for (waiter, holder) in [(p1, "p2"), (p2, "p1")] {
            let chains = waiter.finish();
            assert!(!chains.is_empty());
            for chain in chains {
                let hop = &serde_json::from_str::<Value>(&chain).unwrap()["hops"][0];
                assert_eq!(hop["node"], holder, "{chain}");
            }
        }
    }
}
