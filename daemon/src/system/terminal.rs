//! Everything that goes to stderr while builds run: log lines, progress and cargo's diagnostics.
//!
//! One thread does the writing, so a paused terminal or a full pipe holds up nothing else.

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use replug_core::BuildObserver;
use replug_core::Name;
use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

/// How many lines may wait for stderr. Any more are dropped.
const BACKLOG: usize = 4096;
const TICK: Duration = Duration::from_millis(120);
/// A build that ends sooner than this shows no spinner.
const SPINNER_DELAY: Duration = Duration::from_millis(700);
/// Without a terminal, a long build logs what it is doing this often.
const LOG_EVERY: Duration = Duration::from_secs(5);
const MAX_SPINNERS: usize = 8;

#[derive(Clone)]
pub struct Terminal {
    messages: SyncSender<Output>,
    is_interactive: bool,
}

enum Output {
    Text(Vec<u8>),
    Progress(Name, Option<String>),
    Flush(SyncSender<()>),
}

impl Terminal {
    pub fn new() -> io::Result<Self> {
        let (messages, received) = mpsc::sync_channel(BACKLOG);
        let is_interactive = io::stderr().is_terminal();
        let screen = Screen {
            spinners: is_interactive.then(MultiProgress::new),
            builds: BTreeMap::new(),
        };
        std::thread::Builder::new()
            .name("replug-stderr".into())
            .spawn(move || screen.run(&received))?;
        Ok(Self {
            messages,
            is_interactive,
        })
    }

    pub fn has_colour() -> bool {
        anstream::AutoStream::choice(&io::stderr()) != anstream::ColorChoice::Never
    }

    /// Prints text that may have colours, and waits for that.
    pub fn print(&self, text: &str) {
        self.send(Output::Text(format!("{text}\n").into()));
        self.wait();
    }

    /// Writes out what is left when the result is dropped.
    pub fn flush_on_drop(&self) -> impl Drop + use<> {
        struct Guard(Terminal);
        impl Drop for Guard {
            fn drop(&mut self) {
                self.0.wait();
            }
        }
        Guard(self.clone())
    }

    fn wait(&self) {
        let (done, flushed) = mpsc::sync_channel(1);
        self.send(Output::Flush(done));
        let _ = flushed.recv_timeout(Duration::from_secs(5));
    }

    fn send(&self, message: Output) {
        let _ = self.messages.try_send(message);
    }
}

impl BuildObserver for Terminal {
    fn progress(&self, plugin: &Name, doing: Option<&str>) {
        let doing = doing.map(|doing| replug_watcher::text::one_line(doing).into_owned());
        self.send(Output::Progress(plugin.clone(), doing));
    }

    fn diagnostics(&self, _: &Name, rendered: &str) -> bool {
        if self.is_interactive {
            self.send(Output::Text(format!("{rendered}\n").into()));
        }
        self.is_interactive
    }
}

impl Write for Terminal {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(Output::Text(bytes.to_vec()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Screen {
    /// Absent unless stderr is a terminal.
    spinners: Option<MultiProgress>,
    builds: BTreeMap<Name, Build>,
}

struct Build {
    began: Instant,
    logged: Instant,
    doing: String,
    spinner: Option<ProgressBar>,
}

impl Screen {
    fn run(mut self, messages: &Receiver<Output>) {
        loop {
            match messages.recv_timeout(if self.builds.is_empty() {
                Duration::MAX
            } else {
                TICK
            }) {
                Ok(Output::Text(bytes)) => {
                    // Nobody can be told that stderr is closed.
                    let write = || drop(anstream::stderr().write_all(&bytes));
                    match &self.spinners {
                        Some(spinners) => spinners.suspend(write),
                        None => write(),
                    }
                }
                Ok(Output::Progress(name, Some(doing))) => {
                    let now = Instant::now();
                    let new = Build {
                        began: now,
                        logged: now,
                        doing: String::new(),
                        spinner: None,
                    };
                    self.builds.entry(name).or_insert(new).doing = doing;
                }
                Ok(Output::Progress(name, None)) => {
                    if let Some(Build {
                        spinner: Some(spinner),
                        ..
                    }) = self.builds.remove(&name)
                    {
                        spinner.finish_and_clear();
                    }
                }
                Ok(Output::Flush(done)) => drop(done.send(())),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            self.show_progress();
        }
    }

    fn show_progress(&mut self) {
        for (name, build) in self.builds.iter_mut().take(MAX_SPINNERS) {
            match &self.spinners {
                Some(all) if build.began.elapsed() > SPINNER_DELAY => {
                    let spinner = build.spinner.get_or_insert_with(|| {
                        let style = ProgressStyle::with_template(
                            "{spinner:.green} {elapsed:>3} {wide_msg}",
                        );
                        let spinner =
                            ProgressBar::new_spinner().with_elapsed(build.began.elapsed());
                        all.add(spinner.with_style(style.expect("the template is valid")))
                    });
                    spinner.set_message(format!("{name}: {}", build.doing));
                    spinner.tick();
                }
                None if build.logged.elapsed() > LOG_EVERY => {
                    build.logged = Instant::now();
                    tracing::info!("{name} is building: {}", build.doing);
                }
                _ => {}
            }
        }
    }
}
