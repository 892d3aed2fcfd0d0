//! A version that is ready to be loaded.

use crate::model::error::LoadError;
use crate::model::info::Metadata;
use crate::runner::native::image::{self, Image};
use memmap2::Mmap;
use replug_compiler::Artifact;
use replug_watcher::{Kind, Name, Snapshot};
use std::fs::File;
use std::sync::Arc;

#[derive(Clone)]
pub(crate) struct BuiltPlugin {
    pub snapshot: Snapshot,
    /// `None` for an executable. It is not on the heap, as many may be waiting to start.
    pub image: Option<Arc<Image>>,
    pub metadata: Metadata,
    /// How its build differs from cargo's.
    pub notices: Vec<String>,
    /// It is the library that was kept from an earlier run, and not what a build gives now.
    pub is_kept: bool,
    /// Keeps the artifact in the build cache.
    pub(super) cache_lock: Option<Arc<File>>,
}

impl BuiltPlugin {
    pub fn library(
        name: &Name,
        snapshot: &Snapshot,
        artifact: &mut Artifact,
    ) -> Result<Self, LoadError> {
        // A prebuilt plugin's artifact is its one file, byte for byte.
        let (_, main) = snapshot.main_file();
        main.release_pages();
        let image = match main.sealed() {
            Some(file) => Image::shared(file),
            None => Image::new(name, artifact.bytes()).map_err(image::cannot_copy)?,
        };
        Ok(Self {
            snapshot: snapshot.clone(),
            image: Some(Arc::new(image.needing(artifact.shared.clone()))),
            metadata: Metadata::parse(artifact.metadata())?,
            notices: artifact.notices.clone(),
            is_kept: false,
            cache_lock: artifact.take_cache_lock().map(Arc::new),
        })
    }

    /// What to keep in the data directory. A prebuilt plugin's source is its library already, one that
    /// was kept stays as it is, with its own format, and one that needs another is of no use alone.
    pub fn library_to_keep(&self) -> Option<Mmap> {
        let image = self.image.as_ref()?;
        if self.snapshot.kind() == Kind::Prebuilt || self.is_kept || image.dependencies().is_some()
        {
            return None;
        }
        image.bytes().ok()
    }

    /// An executable runs as it is.
    pub fn executable(snapshot: &Snapshot) -> Self {
        Self {
            snapshot: snapshot.clone(),
            image: None,
            metadata: Metadata::default(),
            notices: Vec::new(),
            is_kept: false,
            cache_lock: None,
        }
    }
}
