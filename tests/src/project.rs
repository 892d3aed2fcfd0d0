//! A scratch folder with a `plugins` directory in it, and commands run there.

use crate::{Daemon, Launcher};
use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use tempfile::TempDir;

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The folder of the profile that is running, such as `target/debug`.
pub(crate) fn build_folder() -> PathBuf {
    std::env::current_exe()
        .unwrap()
        .ancestors()
        .nth(2)
        .unwrap()
        .to_owned()
}

/// A program that `tests/unpack-tools` provides.
pub fn tool(name: &str) -> PathBuf {
    build_folder()
        .with_file_name("test-tools")
        .join("bin")
        .join(name)
}

pub struct Project {
    folder: TempDir,
    pub binary: PathBuf,
    /// Shared by all tests unless one replaces it, which spares each a cold build.
    pub cache: PathBuf,
    environment: Vec<(String, String)>,
}

impl Default for Project {
    fn default() -> Self {
        Self::new()
    }
}

impl Project {
    pub fn new() -> Self {
        let folder = tempfile::Builder::new()
            .prefix("replug-test-")
            .tempdir()
            .unwrap();
        fs::create_dir(folder.path().join("plugins")).unwrap();
        Self {
            folder,
            binary: build_folder().join("replug-under-test"),
            cache: build_folder().with_file_name("test-cache"),
            environment: Vec::new(),
        }
    }

    /// A project with one file in its `plugins`.
    pub fn with(path: &str, content: impl AsRef<[u8]>) -> Self {
        let project = Self::new();
        project.save(path, content);
        project
    }

    pub fn set_env(&mut self, name: &str, value: impl AsRef<OsStr>) {
        self.environment
            .push((name.into(), value.as_ref().to_str().unwrap().into()));
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(path)
    }

    /// Replaces a file of the project in one step.
    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) {
        let (path, staged) = (
            self.path(path),
            self.path(format!(".staged-{}", fastrand::u64(..))),
        );
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&staged, content).unwrap();
        fs::rename(staged, path).unwrap();
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap_or_default()
    }

    /// Replaces a file under `plugins`.
    pub fn save(&self, path: &str, content: impl AsRef<[u8]>) {
        self.write(&format!("plugins/{path}"), content);
    }

    pub fn delete(&self, path: &str) {
        let path = self.path("plugins").join(path);
        if path.is_dir() {
            fs::remove_dir_all(path)
        } else {
            fs::remove_file(path)
        }
        .unwrap();
    }

    /// Copies one of the repository's examples into `plugins`.
    pub fn copy_example(&self, name: &str) {
        copy_tree(
            &repository().join("plugins").join(name),
            &self.path("plugins").join(name),
        );
    }

    /// Copies the example blog to `folder`, and makes its database as the README does.
    pub fn copy_blog(&self, folder: &str) {
        copy_tree(&repository().join("plugins/apps/blog"), &self.path(folder));
        let (path, sdk) = (format!("{folder}/Cargo.toml"), repository().join("sdk"));
        self.write(
            &path,
            self.read(&path)
                .replace("../../../sdk", sdk.to_str().unwrap()),
        );
        self.shell(&format!(
            "cd {folder}; rm -f blog.db*; sqlite3 blog.db < schema.sql"
        ));
    }

    /// Writes a `replug-sdk` whose `#[command]` does nothing, which spares cargo a cold build. replug
    /// puts its own in its place.
    pub fn write_stand_in_sdk(&self, folder: &str) {
        let manifest = crate::manifest("replug-sdk", "[lib]\nproc-macro = true");
        self.write(&format!("{folder}/Cargo.toml"), manifest);
        self.write(
            &format!("{folder}/src/lib.rs"),
            "use proc_macro::TokenStream;
             #[proc_macro_attribute] pub fn command(_: TokenStream, item: TokenStream) -> TokenStream { item }",
        );
    }

    /// Gives the project an empty cache of its own, at the price of a cold build.
    pub fn use_own_cache(&mut self) {
        self.cache = self.path("cache");
    }

    /// A command that runs in the project, and is not affected by the developer's own settings.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars() {
            if name.starts_with("REPLUG_") || name.starts_with("CONSUL_") {
                command.env_remove(name);
            }
        }
        command
            .current_dir(self.path(""))
            .env("REPLUG_CACHE_DIR", &self.cache)
            .env("XDG_STATE_HOME", self.path("state"))
            .env("XDG_CACHE_HOME", self.path("xdg-cache"))
            .envs(self.environment.iter().cloned())
            .stdin(Stdio::null());
        command
    }

    /// Makes `python3` the one of `tests/unpack-tools`, which has grpcio and veinmind.
    pub fn use_python_tools(&mut self) {
        let path = format!("{}:{}", tool("").display(), std::env::var("PATH").unwrap());
        self.set_env("PATH", path);
    }

    /// A PATH on which each run of cargo adds a line to the file `cargo-runs`.
    pub fn path_that_counts_cargo(&self) -> String {
        let cargo = self.shell("command -v cargo");
        self.write(
            "bin/cargo",
            format!(
                "#!/bin/sh\necho >> {:?}\nexec {cargo} \"$@\"\n",
                self.path("cargo-runs")
            ),
        );
        self.shell("chmod +x bin/cargo");
        format!(
            "{}:{}",
            self.path("bin").display(),
            std::env::var("PATH").unwrap()
        )
    }

    pub fn replug(&self, arguments: &[&str]) -> Ran {
        run(self.command(&self.binary).args(arguments))
    }

    pub fn shell(&self, script: &str) -> String {
        run(self.command("bash").args(["-euc", script])).ok()
    }

    /// Commits all that is in `folder`, in a repository that is made if need be.
    pub fn commit(&self, folder: &str) {
        let git = "git -c user.name=test -c user.email=test@example.invalid";
        self.shell(&format!(
            "cd ./{folder}; git init -q; git add -A; {git} commit -qm change"
        ));
    }

    /// `replug run` with these arguments, on a free port.
    pub fn launcher(&self, arguments: &[&str]) -> Launcher<'_> {
        Launcher::new(self, arguments)
    }

    /// A daemon on `plugins` whose first scan has settled.
    pub fn start(&self, flags: &[&str]) -> Daemon {
        self.launcher(&[&["plugins"], flags].concat()).start()
    }

    /// `replug dev` on this path, once its first scan has settled.
    pub fn dev(&self, path: &str) -> Daemon {
        self.launcher(&[path]).dev().start()
    }

    pub fn start_in(&self, mode: &str) -> Daemon {
        self.start(&["--isolation", mode])
    }
}

/// A command that has ended.
#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    /// Its output, if it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.stdout, self.stderr);
        self.stdout.trim_end().to_owned()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// What it said on stderr, if it ended with `code`.
    #[track_caller]
    pub fn fails(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        self.stderr
    }
}

#[track_caller]
pub fn run(command: &mut Command) -> Ran {
    let output = command.output().unwrap_or_else(|error| {
        panic!(
            "cannot run {:?}: {error}; tests/run installs what the tests need",
            command.get_program()
        )
    });
    Ran {
        code: output.status.code(),
        stdout: String::from_utf8_lossy(&output.stdout).into(),
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

pub fn copy_tree(from: &Path, to: &Path) {
    if from.is_dir() {
        for entry in fs::read_dir(from).unwrap() {
            let name = entry.unwrap().file_name();
            if !["target", ".git", "node_modules"]
                .map(OsStr::new)
                .contains(&&*name)
            {
                copy_tree(&from.join(&name), &to.join(&name));
            }
        }
    } else {
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        fs::copy(from, to).unwrap();
    }
}
