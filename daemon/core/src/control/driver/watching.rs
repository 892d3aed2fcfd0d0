//! Watches the sources and the manifest's file, and sends what they say to the inbox.

use super::inbox::{DriverMessage, Inbox};
use crate::control::machine::messages::Input;
use crate::control::policy::Rules;
use crate::control::trust::manifest::Manifest;
use crate::storage::data_dir::DataDir;
use crate::storage::records::Sourced;
use replug_watcher::text::one_line;
use replug_watcher::{Feed, Source, SourceLimits};
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinSet;

/// One small file is simply read again, which notices every way of replacing it.
const MANIFEST_POLL: Duration = Duration::from_millis(500);

pub(crate) struct Watching {
    sources: Vec<(Arc<str>, Box<dyn Source>)>,
    limits: SourceLimits,
    inbox: Inbox,
    /// Those that were last given.
    rules: Rules,
    /// Replacing a set ends its tasks.
    source_tasks: JoinSet<()>,
    manifest_task: JoinSet<()>,
}

impl Watching {
    pub fn new(
        sources: impl Iterator<Item = Box<dyn Source>>,
        limits: SourceLimits,
        inbox: Inbox,
    ) -> Self {
        Self {
            sources: sources.map(|source| (source.id().into(), source)).collect(),
            limits,
            inbox,
            rules: Rules::default(),
            source_tasks: JoinSet::new(),
            manifest_task: JoinSet::new(),
        }
    }

    pub fn source_ids(&self) -> Vec<Arc<str>> {
        self.sources.iter().map(|(id, _)| id.clone()).collect()
    }

    /// Each source is told which of the `stable` versions are its own.
    pub fn watch(
        &mut self,
        round: u64,
        folders: &[String],
        stable: &[&Sourced],
        data_dir: Option<&DataDir>,
    ) {
        self.source_tasks = JoinSet::new();
        for (index, (id, source)) in self.sources.iter().enumerate() {
            let inbox = self.inbox.clone();
            let receiver = move |report| {
                inbox.send(DriverMessage::Input(Input::Report {
                    round,
                    index,
                    report,
                }))
            };
            let own = stable.iter().filter(|version| version.source == *id);
            let own = own.map(|version| (version.place.clone(), version.snapshot.clone()));
            let feed = Feed::new(self.limits, folders.to_vec(), receiver)
                .with_memo(data_dir.map(|data_dir| data_dir.memo(id)))
                .with_last_good(own.collect());
            self.source_tasks.spawn(source.watch(feed));
        }
    }

    pub fn set_rules(&mut self, rules: &Rules) {
        (self.rules, self.manifest_task) = (rules.clone(), JoinSet::new());
        if let Some(manifest) = &rules.manifest {
            self.manifest_task
                .spawn(watch_manifest(manifest.clone(), self.inbox.clone()));
        }
    }

    /// The rules with a manifest that has been read again, unless they have been replaced since.
    pub fn rules_with(&self, manifest: Manifest) -> Option<Rules> {
        let path = self
            .rules
            .manifest
            .as_ref()?
            .file()
            .filter(|path| manifest.file() == Some(path))?;
        tracing::info!("{} has changed", path.display());
        Some(Rules {
            manifest: Some(manifest),
            ..self.rules.clone()
        })
    }

    pub fn stop(&mut self) {
        (self.source_tasks, self.manifest_task) = Default::default();
    }
}

/// Ends once it has sent a manifest that differs from `current`, or if that came from no file.
async fn watch_manifest(current: Manifest, inbox: Inbox) {
    let Some(path) = current.file() else { return };
    let mut logged_error = None;
    loop {
        tokio::time::sleep(MANIFEST_POLL).await;
        let file = path.to_owned();
        match tokio::task::spawn_blocking(move || Manifest::read(file)).await {
            Ok(Ok(manifest)) if manifest != current => {
                return inbox.send(DriverMessage::Manifest(manifest));
            }
            Ok(Ok(_)) => logged_error = None,
            Ok(Err(error)) => {
                let error = error.to_string();
                if logged_error.as_ref() != Some(&error) {
                    tracing::warn!("{}; the previous manifest stays in force", one_line(&error));
                }
                logged_error = Some(error);
            }
            // The runtime is stopping.
            Err(_) => return,
        }
    }
}
