//! Puts a new policy or manifest into force, and holds the first scan to what is required.

use super::wants::Judge;
use super::{Message, Supervisor};
use crate::policy::Policy;
use crate::{Manifest, Name};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc::UnboundedSender;

/// One small file is simply read again, which no way of replacing it can get past.
const MANIFEST_POLL: Duration = Duration::from_millis(500);

impl Supervisor {
    pub(super) fn set_policy(&mut self, policy: Policy) {
        self.manifest_watch.abort_all();
        if let (Some(path), Some(manifest)) = (&policy.manifest_file, &policy.trust.manifest) {
            self.manifest_watch.spawn(await_change(
                path.clone(),
                manifest.clone(),
                self.inbox.clone(),
            ));
        }
        let configured =
            policy.overrides.iter().map(|(name, own)| (name.clone(), own.settings.clone()));
        self.registry.environment.configured.store(Arc::new(configured.collect()));
        for (name, serving) in &self.serving {
            if let Err(error) =
                self.registry.list(name).settings.review(&serving.generation.metadata.settings)
            {
                tracing::error!("{name}: {}", crate::text::one_line(&error));
            }
        }
        let manifest = policy.trust.manifest.as_ref();
        let folders = manifest.map_or(vec![String::new()], Manifest::folders);
        let listed = manifest.map_or(&[][..], Manifest::listed);
        self.jobs.board.set_order(
            listed.iter().map(|listed| (listed.name.clone(), listed.required)).collect(),
        );
        self.sources.watch(folders, self.registry.limits().source(), &self.store, &self.inbox);
        self.judge = Judge::new(policy, self.registry.limits().max_plugins);
        self.look();
    }

    pub(super) fn set_manifest(&mut self, path: &PathBuf, manifest: Manifest) {
        let mut policy = self.judge.policy.clone();
        if policy.manifest_file.as_ref() == Some(path) {
            tracing::info!("{} has changed", path.display());
            policy.trust.manifest = Some(manifest);
            self.set_policy(policy);
        }
    }

    /// A plugin of the first scan has had its chance.
    pub(super) fn tried(&self, name: &Name, done: usize, total: usize) {
        let Some(plugin) = self.jobs.board.plugin(name) else { return };
        if let Some(on_progress) = &self.callbacks.on_progress {
            super::guarded(|| on_progress(&plugin, done, total));
        }
        if plugin.info.serving.is_none() && self.judge.policy.trust.is_required(name) {
            let reason = plugin.info.error.as_deref().unwrap_or_default();
            self.jobs.board.fail(format!("the required plugin {name} cannot serve: {reason}"));
        }
    }
}

async fn await_change(path: PathBuf, current: Manifest, inbox: UnboundedSender<Message>) {
    let mut complaint = None;
    loop {
        tokio::time::sleep(MANIFEST_POLL).await;
        let file = path.clone();
        match tokio::task::spawn_blocking(move || Manifest::read(&file)).await {
            Ok(Ok(manifest)) if manifest != current => {
                return drop(inbox.send(Message::Manifest(path, manifest)));
            }
            Ok(Err(error)) if complaint.as_ref() != Some(&error.0) => {
                tracing::warn!(
                    "{}; the previous manifest stays in force",
                    crate::text::one_line(&error.0)
                );
                complaint = Some(error.0);
            }
            Ok(Ok(_)) => complaint = None,
            _ => {}
        }
    }
}
