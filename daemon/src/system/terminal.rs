//! Everything that goes to stderr while builds run: log lines, progress and cargo's diagnostics.
//!
//! One thread does the writing, so a paused terminal or a full pipe holds up nothing else.

use super::backlog::Backlog;
use super::journal;
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use replug_core::BuildObserver;
use replug_core::Name;
use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

const TICK: Duration = Duration::from_millis(120);
/// A build that ends sooner than this shows no spinner.
const SPINNER_DELAY: Duration = Duration::from_millis(700);
/// Without a terminal, a long build logs what it is doing this often.
const LOG_EVERY: Duration = Duration::from_secs(5);
const MAX_SPINNERS: usize = 8;

#[derive(Clone)]
pub struct Terminal {
    backlog: Arc<Backlog<Output>>,
    is_interactive: bool,
}

enum Output {
    Text(Vec<u8>),
    Progress(Name, Option<String>),
}

impl Terminal {
    pub fn new() -> io::Result<Self> {
        let backlog = Arc::new(Backlog::new("stderr"));
        let received = backlog.clone();
        let is_interactive = io::stderr().is_terminal();
        let screen = Screen {
            spinners: is_interactive.then(MultiProgress::new),
            builds: BTreeMap::new(),
        };
        std::thread::Builder::new()
            .name("replug-stderr".into())
            .spawn(move || screen.run(&received))?;
        Ok(Self {
            backlog,
            is_interactive,
        })
    }

    pub fn has_colour() -> bool {
        anstream::AutoStream::choice(&io::stderr()) != anstream::ColorChoice::Never
    }

    /// Prints text that may have colours, and waits for that.
    pub fn print(&self, text: &str) {
        self.backlog
            .force_push(Output::Text(format!("{text}\n").into()));
        self.backlog.flush();
    }

    /// Writes out what is left when the result is dropped.
    pub fn flush_on_drop(&self) -> impl Drop + use<> {
        struct Guard(Terminal);
        impl Drop for Guard {
            fn drop(&mut self) {
                self.0.backlog.flush();
            }
        }
        Guard(self.clone())
    }
}

impl BuildObserver for Terminal {
    fn progress(&self, plugin: &Name, doing: Option<&str>) {
        match doing {
            Some(doing) => {
                let doing = replug_watcher::text::one_line(doing).into_owned();
                self.backlog
                    .try_push(Output::Progress(plugin.clone(), Some(doing)));
            }
            // If this were dropped, the build would be shown as running for ever.
            None => self
                .backlog
                .force_push(Output::Progress(plugin.clone(), None)),
        }
    }

    fn diagnostics(&self, _: &Name, rendered: &str) -> bool {
        if self.is_interactive {
            self.backlog
                .push_line(Output::Text(format!("{rendered}\n").into()));
        }
        self.is_interactive
    }
}

impl<'a> MakeWriter<'a> for Terminal {
    type Writer = LogWriter<'a>;

    fn make_writer(&'a self) -> LogWriter<'a> {
        LogWriter(self, Level::INFO)
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> LogWriter<'a> {
        LogWriter(self, *event.level())
    }
}

/// Takes one whole event of the log, of this level, in each write.
pub struct LogWriter<'a>(&'a Terminal, Level);

impl Write for LogWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Self(terminal, level) = self;
        let text = journal::with_priority(*level, bytes);
        terminal.backlog.push_line(Output::Text(text));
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
    fn run(mut self, backlog: &Backlog<Output>) {
        loop {
            match backlog.pop(if self.builds.is_empty() {
                Duration::MAX
            } else {
                TICK
            }) {
                Some(Output::Text(bytes)) => {
                    let write = || anstream::stderr().write_all(&bytes);
                    backlog.record(match &self.spinners {
                        Some(spinners) => spinners.suspend(write),
                        None => write(),
                    });
                }
                Some(Output::Progress(name, Some(doing))) => {
                    let now = Instant::now();
                    let new = Build {
                        began: now,
                        logged: now,
                        doing: String::new(),
                        spinner: None,
                    };
                    self.builds.entry(name).or_insert(new).doing = doing;
                }
                Some(Output::Progress(name, None)) => {
                    if let Some(Build {
                        spinner: Some(spinner),
                        ..
                    }) = self.builds.remove(&name)
                    {
                        spinner.finish_and_clear();
                    }
                }
                None => {}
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
