//! Moves a bundle to and from Consul, in chunks that are named by their SHA-256.
//!
//! Every chunk is stored as it is, which is all that replug 0.1.0 reads. The publisher may add a
//! compressed copy, so that Consul need not compress it for each node. A copy is only a shortcut:
//! if it is missing or damaged, the chunk itself is read.

use super::Consul;
use super::error::Result;
use super::release::Release;
use crate::bundle;
use crate::digest::Digest;
use crate::name::Name;
use crate::snapshot::Snapshot;
use miniz_oxide::deflate::compress_to_vec_zlib;
use miniz_oxide::inflate::decompress_to_vec_zlib_with_limit;
use std::collections::BTreeMap;

/// Half of what a value may hold.
pub(super) const CHUNK_SIZE: usize = 256 << 10;
/// The one format of compressed copies so far.
const ZLIB: &str = "zlib";
const ZLIB_LEVEL: u8 = 6;
/// Copies take room in Consul, so they must save this many bytes, and a tenth of the bundle.
const MIN_SAVING: usize = 8 << 10;

/// How a bundle was stored.
pub(super) struct Uploaded {
    pub chunks: Vec<Digest>,
    pub compression: Option<String>,
}

/// The chunks that a push of `snapshot` would store, by their digests.
pub(super) fn split(snapshot: &Snapshot) -> BTreeMap<Digest, Vec<u8>> {
    let bundle = bundle::encode(snapshot);
    let chunks = bundle.chunks(CHUNK_SIZE);
    chunks
        .map(|chunk| (Digest::of(chunk), chunk.to_vec()))
        .collect()
}

impl Consul {
    /// Writes every chunk, even one that seems to be there, so that pushing again mends damage.
    pub(super) async fn upload(&self, name: &Name, snapshot: &Snapshot) -> Result<Uploaded> {
        let bundle = bundle::encode(snapshot);
        let copies = Vec::from_iter(
            bundle
                .chunks(CHUNK_SIZE)
                .map(|chunk| compress_to_vec_zlib(chunk, ZLIB_LEVEL)),
        );
        let saving = bundle
            .len()
            .saturating_sub(copies.iter().map(Vec::len).sum());
        let is_compressed = saving >= MIN_SAVING.max(bundle.len() / 10);
        let mut chunks = Vec::new();
        for (chunk, copy) in bundle.chunks(CHUNK_SIZE).zip(copies) {
            let digest = Digest::of(chunk);
            let key = self.prefix.chunk(name, digest);
            self.client.put(&key, chunk.to_vec(), None).await?;
            if is_compressed {
                let key = self.prefix.compressed_chunk(name, digest);
                self.client.put(&key, copy, None).await?;
            }
            chunks.push(digest);
        }
        let compression = is_compressed.then(|| ZLIB.to_owned());
        Ok(Uploaded {
            chunks,
            compression,
        })
    }

    /// One chunk of a release, or `None` if it is missing or damaged.
    pub(super) async fn download_chunk(
        &self,
        name: &Name,
        release: &Release,
        digest: Digest,
    ) -> Result<Option<Vec<u8>>> {
        let is_intact = |chunk: &Vec<u8>| Digest::of(chunk) == digest;
        if release.compression.as_deref() == Some(ZLIB) {
            let key = self.prefix.compressed_chunk(name, digest);
            let copy = self.client.get_raw(&key).await?;
            let chunk =
                copy.and_then(|copy| decompress_to_vec_zlib_with_limit(&copy, CHUNK_SIZE).ok());
            if let Some(chunk) = chunk.filter(is_intact) {
                return Ok(Some(chunk));
            }
        }
        let chunk = self
            .client
            .get_raw(&self.prefix.chunk(name, digest))
            .await?;
        Ok(chunk.filter(is_intact))
    }
}
