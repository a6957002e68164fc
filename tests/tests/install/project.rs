//! A new project outside the checkout, made from a page of the manual.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::process::{cargo, checkout, run};

pub(crate) const GIT_SOURCE: &str = r#"git = "<this repository's URL>""#;
pub(crate) const SQLX: &str = "layer/integrations/sqlx";

/// The blocks of code in `language`.
pub(crate) fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    let fenced = page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'));
    fenced
        .filter(|(kind, _)| kind.split(',').next() == Some(language))
        .map(|(_, code)| code)
        .collect()
}

/// Where a project gets our crates.
pub(crate) struct Source {
    /// In the place of [`GIT_SOURCE`].
    key: String,
    patches: String,
    _archives: Option<TempDir>,
}

impl Source {
    /// It has the last commit, not the files as they are.
    pub(crate) fn git() -> Self {
        let key = format!(r#"git = "file://{}""#, checkout().display());
        Self { key, patches: String::new(), _archives: None }
    }

    /// The archives of `cargo package` stand in for a registry.
    pub(crate) fn archives() -> Self {
        let (scratch, version) = (tempfile::tempdir().unwrap(), env!("CARGO_PKG_VERSION"));
        let crates = ["waitchain", "waitchain-otlp"];
        let package = ["package", "--no-verify", "--allow-dirty", "-p", crates[0], "-p", crates[1]];
        run(cargo(checkout(), &package).env("CARGO_TARGET_DIR", scratch.path()));
        // It has a workspace of its own, in which no registry has `waitchain` for a lock file.
        let package = ["package", "--no-verify", "--allow-dirty", "--exclude-lockfile"];
        run(cargo(&checkout().join(SQLX), &package).env("CARGO_TARGET_DIR", scratch.path()));

        let mut patches = "\n[patch.crates-io]\n".to_owned();
        for name in crates.into_iter().chain(["waitchain-sqlx"]) {
            let archive = format!("package/{name}-{version}.crate");
            run(Command::new("tar").current_dir(scratch.path()).args(["-xzf", &archive]));
            let unpacked = scratch.path().join(format!("{name}-{version}"));
            for file in ["README.md", "LICENSE-MIT", "LICENSE-APACHE"] {
                assert!(unpacked.join(file).is_file(), "{name} lacks {file}");
            }
            patches += &format!("{name} = {{ path = {unpacked:?} }}\n");
        }
        Self { key: format!(r#"version = "{version}""#), patches, _archives: Some(scratch) }
    }
}

pub(crate) struct Project {
    folder: PathBuf,
    _outside: TempDir,
}

impl Project {
    /// `dependencies` is that table of the manifest, as the manual has it.
    pub(crate) fn new(name: &str, source: &Source, dependencies: &str) -> Self {
        assert!(dependencies.contains(GIT_SOURCE), "{dependencies}");
        let outside = tempfile::tempdir().unwrap();
        run(&mut cargo(outside.path(), &["new", "--vcs=none", name]));
        let project = Self { folder: outside.path().join(name), _outside: outside };
        let dependencies = dependencies.replace(GIT_SOURCE, &source.key) + &source.patches;
        project.edit("Cargo.toml", "[dependencies]\n", &dependencies);
        project
    }

    pub(crate) fn write(&self, file: &str, text: &str) {
        let path = self.folder.join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    #[track_caller]
    pub(crate) fn edit(&self, file: &str, from: &str, to: &str) {
        edit(&self.folder.join(file), from, to);
    }

    pub(crate) fn cargo(&self, arguments: &[&str]) {
        run(cargo(&self.folder, arguments)
            .env("CARGO_TARGET_DIR", build_folder())
            .env("CARGO_PROFILE_DEV_DEBUG", "false"));
    }

    /// Gives the command that runs the program, with an empty environment.
    pub(crate) fn build(&self, program: &str) -> Command {
        self.cargo(&["build", "--bin", program]);
        let mut command = Command::new(build_folder().join("debug").join(program));
        command.env_clear();
        command
    }
}

/// Kept between runs, so that only our own crates are built again.
fn build_folder() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join("install")
}

#[track_caller]
pub(crate) fn edit(file: &Path, from: &str, to: &str) {
    let text = fs::read_to_string(file).unwrap();
    assert!(text.contains(from), "{} has no {from}", file.display());
    fs::write(file, text.replace(from, to)).unwrap();
}
