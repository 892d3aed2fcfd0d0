//! Everything that goes to stderr while builds run: log lines, progress and cargo's diagnostics.
//!
//! One thread does the writing, so a paused terminal or a full pipe holds up nothing else.

use crate::Name;
use crate::supervisor::Observer;
use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

/// What stderr has not taken yet. Beyond this, lines are dropped.
const BACKLOG: usize = 4096;
const TICK: Duration = Duration::from_millis(120);
/// A build that ends sooner than this shows no spinner.
const QUICK: Duration = Duration::from_millis(700);
/// Without a terminal, a long build logs what it is doing this often.
const LOG_EVERY: Duration = Duration::from_secs(5);
const MOST_SHOWN: usize = 8;

#[derive(Clone)]
pub struct Terminal {
    messages: SyncSender<Message>,
    is_watched: bool,
}

enum Message {
    Text(Vec<u8>),
    Progress(Name, Option<String>),
    Flush(SyncSender<()>),
}

impl Terminal {
    pub fn new() -> io::Result<Self> {
        let (messages, received) = mpsc::sync_channel(BACKLOG);
        let is_watched = io::stderr().is_terminal();
        let screen =
            Screen { spinners: is_watched.then(MultiProgress::new), builds: BTreeMap::new() };
        std::thread::Builder::new()
            .name("replug-stderr".into())
            .spawn(move || screen.run(&received))?;
        Ok(Self { messages, is_watched })
    }

    pub fn has_colour() -> bool {
        anstream::AutoStream::choice(&io::stderr()) != anstream::ColorChoice::Never
    }

    /// Prints text that may have colours, and waits for that.
    pub fn print(&self, text: &str) {
        self.send(Message::Text(format!("{text}\n").into()));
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
        self.send(Message::Flush(done));
        let _ = flushed.recv_timeout(Duration::from_secs(5));
    }

    fn send(&self, message: Message) {
        let _ = self.messages.try_send(message);
    }
}

impl Observer for Terminal {
    fn progress(&self, plugin: &Name, doing: Option<&str>) {
        let doing = doing.map(|doing| crate::text::one_line(doing).into_owned());
        self.send(Message::Progress(plugin.clone(), doing));
    }

    fn diagnostics(&self, _: &Name, rendered: &str) -> bool {
        if self.is_watched {
            self.send(Message::Text(format!("{rendered}\n").into()));
        }
        self.is_watched
    }
}

impl Write for Terminal {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(Message::Text(bytes.to_vec()));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct Screen {
    /// Absent unless a person is watching.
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
    fn run(mut self, messages: &Receiver<Message>) {
        loop {
            match messages.recv_timeout(if self.builds.is_empty() { Duration::MAX } else { TICK }) {
                Ok(Message::Text(bytes)) => {
                    // Nobody can be told that stderr is closed.
                    let write = || drop(anstream::stderr().write_all(&bytes));
                    self.spinners.as_ref().map_or_else(write, |spinners| spinners.suspend(write));
                }
                Ok(Message::Progress(name, Some(doing))) => {
                    let now = Instant::now();
                    let new =
                        Build { began: now, logged: now, doing: String::new(), spinner: None };
                    self.builds.entry(name).or_insert(new).doing = doing;
                }
                Ok(Message::Progress(name, None)) => {
                    let spinner = self.builds.remove(&name).and_then(|build| build.spinner);
                    spinner.iter().for_each(ProgressBar::finish_and_clear);
                }
                Ok(Message::Flush(done)) => drop(done.send(())),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
            self.show_progress();
        }
    }

    fn show_progress(&mut self) {
        for (name, build) in self.builds.iter_mut().take(MOST_SHOWN) {
            match &self.spinners {
                Some(all) if build.began.elapsed() > QUICK => {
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
