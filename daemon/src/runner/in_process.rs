//! Runs a plugin in the host's own process, on the caller's thread.

use super::library::{self, Library, lingering};
use super::{Bounds, Instance, Launch, Runner, static_tls};
use crate::CallError;
use crate::reconciler::Failure;
use replug_sdk::abi::{Request, Status};
use std::sync::Arc;

/// A library that bypasses the hooks can hold one of the process's 1,024 pthread keys for good.
const MOST_LINGERING_IN_ALL: usize = 512;

pub(super) struct InProcess;

impl Runner for InProcess {
    fn load(&self, mut launch: Launch) -> Result<Box<dyn Instance>, Failure> {
        let image = launch.take_image()?;
        let Launch { name, host, limits, placement, .. } = launch;
        if placement.max_memory.is_some() || !placement.env.is_empty() {
            return Err("max-memory and env need a process of the plugin's own: set its isolation to process".into());
        }
        if static_tls::size(&image).is_some() {
            return Err(
                "it uses static thread-local storage (TLS), as allocators such as mimalloc \
                        do, and a process runs out of that after a few reloads: use process \
                        isolation"
                    .into(),
            );
        }
        let (own, all) = (lingering(Some(&name)), lingering(None));
        if own >= limits.max_lingering || all >= MOST_LINGERING_IN_ALL {
            return Err(Failure::passing(format!(
                "{own} earlier versions of it ({all} of all plugins) are still in memory, because \
                 their threads or calls are running or their symbols are held: stop threads in #[shutdown], \
                 use process isolation, or raise max-lingering"
            )));
        }
        let options = library::Options { name, reclaim: true, log_level: library::log_level() };
        let serve =
            Box::new(move |request: &Request<'_>, answer: &mut _| host.serve(request, answer));
        let library = Library::open(image, options, serve)?;
        if !library.unwinds() {
            return Err("it was built with panic=abort, so a panic would end the host: build it \
                        with panic=unwind, or use process isolation"
                .into());
        }
        Ok(Box::new(Arc::new(library)))
    }
}

impl Instance for Arc<Library> {
    fn request(
        &self,
        request: &Request<'_>,
        _: Bounds,
        answer: &mut Vec<u8>,
    ) -> Result<Status, CallError> {
        Ok(self.invoke(request, answer))
    }

    fn library(&self) -> Option<Arc<Library>> {
        Some(self.clone())
    }
}
