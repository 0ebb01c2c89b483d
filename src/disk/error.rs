//! Telling from an I/O error whose fault it is: a file's, a full drive's, or this process's.

use std::io::{self, ErrorKind};

use rustix::io::Errno;

/// Whether the error is about one file's contents or absence, and says nothing against the drive.
pub fn is_file_damage(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::UnexpectedEof | ErrorKind::InvalidData | ErrorKind::IsADirectory
    )
}

pub fn is_out_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// Whether this process lacks descriptors, memory or permission, which says nothing about the drive or the file.
///
/// `EPERM` is not among these, since SSHFS gives it for every failure of the remote drive.
pub fn is_own_shortage(error: &io::Error) -> bool {
    error.kind() == ErrorKind::OutOfMemory
        || matches!(
            Errno::from_io_error(error),
            Some(Errno::MFILE | Errno::NFILE | Errno::NOBUFS | Errno::ACCESS)
        )
}
