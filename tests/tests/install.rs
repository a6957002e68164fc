//! A new project outside the checkout that follows the README alone.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use waitchain_tests::otlp::Receiver;

const README: &str = include_str!("../../README.md");
const GIT_SOURCE: &str = r#"git = "<this repository's URL>""#;

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// Kept between runs, so that only our own crates are built again.
fn build_folder() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("install")
}

/// The README's first block of code in `language`.
fn from_readme(language: &str) -> &'static str {
    let (_, rest) = README.split_once(&format!("```{language}")).unwrap();
    rest.split_once('\n').unwrap().1.split_once("```").unwrap().0
}

fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn cargo(folder: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(folder).args(arguments);
    command
}

fn assert_a_new_project_exports_a_chain(name: &str, dependencies: &str) {
    let outside = tempfile::tempdir().unwrap();
    run(&mut cargo(outside.path(), &["new", "--vcs=none", name]));
    let project = outside.path().join(name);
    let manifest = fs::read_to_string(project.join("Cargo.toml")).unwrap();
    fs::write(project.join("Cargo.toml"), manifest.replace("[dependencies]\n", dependencies))
        .unwrap();
    fs::write(project.join("src/main.rs"), from_readme("rust")).unwrap();

    let collector = Receiver::start();
    run(cargo(&project, &["run"])
        .env("CARGO_TARGET_DIR", build_folder())
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", collector.endpoint()));
    let chain = collector.wait_for_span(|span| span.name == "wait_chain");
    assert_eq!(chain.service(), format!("unknown_service:{name}"));
    assert_eq!(chain.attributes["waitchain.resource"], "ledger");
    assert_eq!(chain.attributes["waitchain.operation"], "checkout");
    assert_eq!(chain.attributes["waitchain.culprit.operation"], "reindex");
}

/// It builds the last commit, not the files as they are.
#[test]
fn from_a_git_url() {
    assert!(from_readme("toml").contains(GIT_SOURCE));
    let source = format!(r#"git = "file://{}""#, checkout().display());
    assert_a_new_project_exports_a_chain(
        "from-git",
        &from_readme("toml").replace(GIT_SOURCE, &source),
    );
}

#[test]
fn from_the_package_archives() {
    let scratch = tempfile::tempdir().unwrap();
    let crates = ["waitchain", "waitchain-otlp"];
    let package = ["package", "--no-verify", "--allow-dirty", "-p", crates[0], "-p", crates[1]];
    run(cargo(checkout(), &package).env("CARGO_TARGET_DIR", scratch.path()));

    // The archives stand in for a registry.
    let version = env!("CARGO_PKG_VERSION");
    let mut dependencies =
        from_readme("toml").replace(GIT_SOURCE, &format!(r#"version = "{version}""#));
    dependencies += "\n[patch.crates-io]\n";
    for name in crates {
        let archive = format!("package/{name}-{version}.crate");
        run(Command::new("tar").current_dir(scratch.path()).args(["-xzf", &archive]));
        let unpacked = scratch.path().join(format!("{name}-{version}"));
        for file in ["README.md", "LICENSE-MIT", "LICENSE-APACHE"] {
            assert!(unpacked.join(file).is_file(), "{name} lacks {file}");
        }
        dependencies += &format!("{name} = {{ path = {unpacked:?} }}\n");
    }
    assert_a_new_project_exports_a_chain("from-archives", &dependencies);
}

#[test]
fn the_installed_example_runs_from_any_folder() {
    let root = tempfile::tempdir().unwrap();
    run(cargo(checkout(), &["install", "--locked", "--path", "example-dpp", "--root"])
        .arg(root.path()));
    let output =
        run(Command::new(root.path().join("bin/example-dpp")).env_clear().current_dir("/"));
    assert!(output.contains("for fork p1-p2: granted, length 5, too long"), "{output}");
}
