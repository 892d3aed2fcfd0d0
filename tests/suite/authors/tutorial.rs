//! Types the commands of `docs/tutorial.md` into one bash, and checks the output that it shows.
//!
//! Every `sh` block is a step. A `text` or `rust` block is the whole output of the step before it,
//! and a step without one must print nothing. A step that ends in `# repeat` is run until its output
//! is right; any other gets one try.

use replug_tests::*;
use rustix::process::{Pid, Signal, kill_process_group};
use serde_json::json;
use std::collections::HashMap;
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};
use std::{env, fs};

/// The only steps that are not run. The test brings its own replug and Consul.
const INSTALL_STEPS: [&str; 2] = [
    "deploy/setup && cargo install --path daemon --locked\n",
    "tests/unpack-consul target/consul\nexport PATH=\"$PWD/target/consul/usr/bin:$PATH\"\n",
];
const DEFAULT_DAEMON: &str = "127.0.0.1:7584";
const DEFAULT_WEB: &str = "127.0.0.1:8080";
const DEFAULT_CONSUL: &str = "127.0.0.1:8500";
const LOGS: [&str; 4] = ["daemon.log", "consul.log", "one.log", "two.log"];

#[test]
fn the_tutorial_works_as_written() {
    let page = fs::read_to_string(repository().join("docs/tutorial.md")).unwrap();
    let (install, steps): (Vec<_>, Vec<_>) = parse(&page)
        .unwrap()
        .into_iter()
        .partition(|step| INSTALL_STEPS.contains(&step.commands.as_str()));
    assert_eq!(install.len(), INSTALL_STEPS.len());

    let mut terminal = Terminal::open();
    for step in steps {
        if step.commands.ends_with("# repeat\n") {
            wait_for(|| terminal.check(&step));
        } else if let Err(difference) = terminal.check(&step) {
            panic!("{difference}");
        }
    }

    wait_until("the tutorial to have stopped all that it started", || {
        !proc::descendants(terminal.bash.id())
            .into_iter()
            .any(proc::is_alive)
    });
    let project = &terminal.project;
    assert_eq!(fs::read_dir(project.path("empty")).unwrap().count(), 0);
    assert!(!project.path("state/replug").exists());
}

#[test]
fn a_block_that_would_not_be_run_is_refused() {
    for page in [
        "```bash\nls\n```\n",
        "```\nls\n```\n",
        "~~~sh\nls\n~~~\n",
        "- A list:\n  ```sh\n  ls\n  ```\n",
        "Indented:\n\n    ls\n",
        "```text\nls\n```\n",
        "```sh\nls\n```\n```text\na\n```\n```text\nls\n```\n",
        "```sh\nls\n",
    ] {
        assert!(parse(page).is_err(), "{page}");
    }
}

#[test]
fn only_an_ellipsis_matches_other_output() {
    assert!(output_matches("a  …\n…\nz\n", "a b\nz\n"));
    assert!(output_matches("a\n…\nz\n", "a\nb\nc\nz\n"));
    assert!(!output_matches("a …\n", "a\n"));
    assert!(!output_matches("a\n…\nz\n", "a\nb\n"));
    assert!(!output_matches("a\n", "a\nb\n"));
    assert!(!output_matches("", "a\n"));
}

struct Step {
    line: usize,
    commands: String,
    output: Option<String>,
}

/// The page's steps. Any code block that is neither a step nor a step's output is an error.
fn parse(page: &str) -> Result<Vec<Step>, String> {
    let mut steps = Vec::<Step>::new();
    let mut lines = page.lines().zip(1..);
    while let Some((text, line)) = lines.next() {
        let is_code = text.contains("```") || text.contains("~~~");
        if !is_code && !text.starts_with("    ") && !text.starts_with('\t') {
            continue;
        }
        let mut body = String::new();
        loop {
            match lines.next() {
                Some(("```", _)) => break,
                Some((text, _)) => body.extend([text, "\n"]),
                None => return Err(format!("line {line}: this is no closed code block")),
            }
        }
        match (text, steps.last_mut()) {
            ("```sh", _) => steps.push(Step {
                line,
                commands: body,
                output: None,
            }),
            ("```text" | "```rust", Some(step)) if step.output.is_none() => {
                step.output = Some(body);
            }
            _ => return Err(format!("line {line}: this code block would not be run")),
        }
    }
    Ok(steps)
}

/// Compares word by word. `…` stands for one word, or on a line of its own, for any number of lines.
fn output_matches(shown: &str, printed: &str) -> bool {
    fn words(text: &str) -> Vec<Vec<&str>> {
        Vec::from_iter(text.lines().map(|line| line.split_whitespace().collect()))
    }
    fn lines_match(shown: &[Vec<&str>], printed: &[Vec<&str>]) -> bool {
        match (shown, printed) {
            ([], _) => printed.is_empty(),
            ([first, rest @ ..], _) if first == &["…"] => {
                (0..=printed.len()).any(|skipped| lines_match(rest, &printed[skipped..]))
            }
            ([first, rest @ ..], [line, later @ ..]) => {
                first.len() == line.len()
                    && first.iter().zip(line).all(|(a, b)| *a == "…" || a == b)
                    && lines_match(rest, later)
            }
            (_, []) => false,
        }
    }
    lines_match(&words(shown), &words(printed))
}

/// One bash in an empty folder. It leads a process group, which the page's background jobs share.
struct Terminal {
    bash: Child,
    project: Project,
    /// A free address for each one that the page shows.
    addresses: HashMap<String, String>,
}

impl Terminal {
    fn open() -> Self {
        let project = Project::new();
        for folder in ["bin", "empty", "home"] {
            fs::create_dir(project.path(folder)).unwrap();
        }
        // Only `dev` has a web listener by default, so only it is given another address.
        let replug = format!(
            "#!/bin/sh\n[ \"$1\" != dev ] || export REPLUG_WEB=$FREE_WEB\nexec {:?} \"$@\"\n",
            project.binary
        );
        project.write("bin/replug", replug);

        // The page starts Consul itself. This wrapper adds the harness's config, for its free ports.
        let agent = Agent::new(json!({}));
        project.write("consul.json", agent.config.to_string());
        project.write(
            "bin/consul",
            format!(
                "#!/bin/sh\nPATH=${{PATH#*:}}\nexec {:?} \"$@\" -config-file={:?}\n",
                agent.command().get_program(),
                project.path("consul.json")
            ),
        );
        project.shell("chmod +x bin/*");

        // The page relies on the default address, which the variables below replace.
        assert_contains(project.replug(&["run", "--help"]).ok(), DEFAULT_DAEMON);
        assert_contains(project.replug(&["dev", "--help"]).ok(), DEFAULT_WEB);
        let (daemon, web) = (free_address(), free_address());
        let inherited = |name| env::var(name).unwrap_or_default();
        let path = format!("{}:{}", project.path("bin").display(), inherited("PATH"));
        let bash = project
            .command("bash")
            .current_dir(project.path("empty"))
            .env("PATH", path)
            .env("HOME", project.path("home"))
            .env("CARGO_HOME", toolchain_home("CARGO_HOME", ".cargo"))
            .env("RUSTUP_HOME", toolchain_home("RUSTUP_HOME", ".rustup"))
            .env("no_proxy", format!("127.0.0.1,{}", inherited("no_proxy")))
            .env("REPLUG_LISTEN", &daemon)
            .env("FREE_WEB", &web)
            .env("REPLUG_ADDR", &daemon)
            .env("CONSUL_HTTP_ADDR", &agent.http.address)
            .env_remove("BASH_ENV")
            .stdin(Stdio::piped())
            .process_group(0)
            .spawn()
            .unwrap();
        let mut terminal = Self {
            bash,
            project,
            addresses: HashMap::from([
                (DEFAULT_DAEMON.into(), daemon),
                (DEFAULT_WEB.into(), web),
                (DEFAULT_CONSUL.into(), agent.http.address.clone()),
            ]),
        };
        // If the test is killed, bash reaches the end of its input and takes its jobs with it.
        terminal.type_line("trap 'kill -KILL -- -$$' EXIT; trap 'step_status=$?' ERR");
        terminal
    }

    /// Runs a step once. Every command in it must succeed, and together they must print its output.
    fn check(&mut self, step: &Step) -> Result<(), String> {
        let commands = self.with_free_addresses(&step.commands);
        let shown = self.with_free_addresses(step.output.as_deref().unwrap_or_default());
        self.project.write("step", &commands);
        self.project.write("status", "");
        let [script, output, status] =
            ["step", "output", "status"].map(|name| self.project.path(name));
        self.type_line(&format!(
            "step_status=0; source {script:?} </dev/null >{output:?} 2>&1; echo $step_status >{status:?}"
        ));

        let report = |problem: &str| {
            format!(
                "docs/tutorial.md:{}: {problem}\n{commands}--- the page shows ---\n{shown}--- it printed ---\n{}",
                step.line,
                self.project.read("output")
            )
        };
        let status = wait_for(|| match self.project.read("status").strip_suffix('\n') {
            Some(status) => Ok(status.to_owned()),
            None => Err(report("the step does not end")),
        });
        if status != "0" {
            return Err(report(&format!("a command exited with {status}")));
        }
        if !output_matches(&shown, &self.project.read("output")) {
            return Err(report("the output differs"));
        }
        Ok(())
    }

    fn type_line(&mut self, line: &str) {
        writeln!(self.bash.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    /// Replaces each `127.0.0.1:PORT`, always with the same free address.
    fn with_free_addresses(&mut self, text: &str) -> String {
        assert!(!text.contains("localhost"), "write 127.0.0.1 in:\n{text}");
        let mut parts = text.split("127.0.0.1:");
        let mut replaced = parts.next().unwrap().to_owned();
        for part in parts {
            let rest = part.trim_start_matches(|c: char| c.is_ascii_digit());
            let shown = format!("127.0.0.1:{}", &part[..part.len() - rest.len()]);
            replaced.push_str(self.addresses.entry(shown).or_insert_with(free_address));
            replaced.push_str(rest);
        }
        replaced
    }
}

/// Workers and builds end with their daemon, so killing the group leaves no process behind.
impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.bash), Signal::KILL);
        let _ = self.bash.wait();
        if std::thread::panicking() {
            for name in LOGS {
                let log = self.project.read(&format!("empty/replug-tutorial/{name}"));
                let tail = &log[log.floor_char_boundary(log.len().saturating_sub(3000))..];
                eprintln!("--- {name} ---\n{tail}");
            }
        }
    }
}

fn free_address() -> String {
    format!("127.0.0.1:{}", free_port())
}

/// Where cargo or rustup is installed, which they cannot find by themselves once `HOME` is replaced.
fn toolchain_home(variable: &str, default: &str) -> PathBuf {
    match env::var_os(variable) {
        Some(folder) => folder.into(),
        None => Path::new(&env::var_os("HOME").unwrap()).join(default),
    }
}
