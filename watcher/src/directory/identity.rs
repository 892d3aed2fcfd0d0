//! Tells one folder from another that has taken its path, as a mount point does after an unmount.

use rustix::fs::{AtFlags, CWD, Dir, StatxAttributes, StatxFlags};
use serde::{Deserialize, Serialize};
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::UNIX_EPOCH;

/// overlayfs gives a folder a new creation time when something in it is first changed.
const OVERLAYFS: u32 = 0x794C_7630;

/// What stays the same about a folder whatever happens to its content.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Identity {
    /// The time, in nanoseconds since 1970, tells it from a later folder that reuses the inode. The
    /// device is left out, as its number may change at a reboot.
    Created { inode: u64, created: u64 },
    /// For a file system that keeps no creation time.
    OnDevice { inode: u64, device: u64 },
}

/// A folder at one moment.
pub(super) struct Folder {
    pub identity: Identity,
    pub is_empty: bool,
}

impl Folder {
    /// Fails unless the folder can be both listed and entered.
    pub fn at(path: &Path) -> io::Result<Self> {
        // Both facts come from one descriptor, so that a mount in between cannot mix two folders.
        // Going through `.` takes the right to enter.
        let folder = File::open(path.join("."))?;
        let mut is_empty = true;
        for entry in Dir::read_from(&folder)? {
            if ![c".", c".."].contains(&entry?.file_name()) {
                is_empty = false;
                break;
            }
        }
        Ok(Self {
            identity: identity(&folder)?,
            is_empty,
        })
    }
}

fn identity(folder: &File) -> io::Result<Identity> {
    let metadata = folder.metadata()?;
    let (inode, device) = (metadata.ino(), metadata.dev());
    let is_overlay = rustix::fs::fstatfs(folder)?.f_type as u32 == OVERLAYFS;
    let created = metadata.created().ok();
    let since_1970 = created.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    Ok(match since_1970 {
        Some(time) if !time.is_zero() && !is_overlay => Identity::Created {
            inode,
            created: time.as_nanos() as u64,
        },
        _ => Identity::OnDevice { inode, device },
    })
}

/// Whether something is mounted at `path`. Linux before 5.8 does not say.
pub(super) fn is_mounted(path: &Path) -> bool {
    let status = rustix::fs::statx(CWD, path, AtFlags::empty(), StatxFlags::empty());
    status.is_ok_and(|status| status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}
