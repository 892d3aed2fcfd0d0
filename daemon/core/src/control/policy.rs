//! The rules that can change while replug runs, and what they come to for one plugin.

use super::trust::manifest::Manifest;
use super::trust::signature::TrustedKey;
use super::trust::{Trust, Validator};
use crate::model::executables::Executables;
use crate::model::run_config::{Desk, Isolation, Overrides, RunConfig};
use crate::model::time::FOREVER;
use replug_compiler::Profile;
use replug_watcher::Name;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

/// What may load, and how it is built and run. Unlike sources and limits, these can be changed
/// while replug runs. Start from `Rules::default()`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Rules {
    /// Where plugins run.
    pub isolation: Isolation,
    /// How they are built.
    pub profile: Profile,
    /// The longest that a call may take, in the place of the one in the limits.
    pub call_timeout: Option<Duration>,
    /// What differs for single plugins.
    pub overrides: BTreeMap<Name, Overrides>,
    /// If there are any, a plugin must be signed with one of them.
    pub trusted_keys: Vec<TrustedKey>,
    /// If there is one, only the plugins that it lists load.
    pub manifest: Option<Manifest>,
    #[doc(hidden)]
    pub desk: Desk,
}

/// The rules, with what is fixed at the start.
#[derive(Clone, Default)]
pub(crate) struct Policy {
    pub rules: Rules,
    pub default_call_timeout: Duration,
    pub validator: Option<Validator>,
    /// How the executables of each such source are run, by the source's id.
    pub executables: BTreeMap<String, Arc<Executables>>,
}

impl Policy {
    pub fn trust(&self) -> Trust<'_> {
        Trust {
            keys: &self.rules.trusted_keys,
            manifest: self.rules.manifest.as_ref(),
            validator: self.validator.as_ref(),
        }
    }

    pub fn run_config(&self, name: &Name, source: &str) -> RunConfig {
        let executables = self.executables.get(source).cloned();
        let own = self.rules.overrides.get(name).cloned().unwrap_or_default();
        let call_timeout = own.call_timeout.or(self.rules.call_timeout);
        let desk = &self.rules.desk;
        RunConfig {
            isolation: own.isolation.unwrap_or(self.rules.isolation),
            profile: own.profile.unwrap_or(self.rules.profile),
            call_timeout: call_timeout
                .unwrap_or(self.default_call_timeout)
                .min(FOREVER),
            max_payload_size: own.max_payload_size,
            max_memory: own.max_memory,
            env: own.env,
            dotenv: desk.own_dotenvs.get(name).unwrap_or(&desk.dotenv).clone(),
            working_dir: desk.working_dir.clone(),
            is_verified: executables.is_some() && self.trust().verifies(name),
            executables,
        }
    }
}
