//! The pipe between a command and the job that sends or receives for it.
//!
//! The job never gets the command's own input or output. That may be a file in this very pool, or block for ever,
//! and a job must be able to stop at any time. So the command relays, and hands the pipe's other end to the daemon
//! along with its request.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
    SendFlags,
};

use super::{Error, Result, cannot};
use crate::jobs::progress::Progress;

/// The most that Linux lets any user have, by default.
const PIPE_BYTES: libc::c_int = 1 << 20;
/// Cancelling a job signals nothing, so a wait for the pipe ends this often to check.
const CANCEL_CHECK_INTERVAL: Timespec = Timespec { tv_sec: 0, tv_nsec: 200_000_000 };

/// The job's end. It is no part of a request's text, and is absent until it has arrived beside that.
#[derive(Clone, Debug, Default)]
pub struct JobEnd(Option<Arc<OwnedFd>>);

impl From<OwnedFd> for JobEnd {
    fn from(end: OwnedFd) -> Self {
        Self(Some(Arc::new(end)))
    }
}

/// The end to read, and the end to write.
pub fn pipe() -> Result<(OwnedFd, OwnedFd)> {
    let (reader, writer) = io::pipe().map_err(cannot("make a pipe"))?;
    widen(&writer);
    Ok((reader.into(), writer.into()))
}

/// Makes a pipe hold more, so that its two ends wake each other less often. Anything else stays as it is.
pub fn widen(pipe: impl AsFd) {
    // SAFETY: this request takes a number, and the descriptor is open. rustix has it only with another feature.
    unsafe { libc::fcntl(pipe.as_fd().as_raw_fd(), libc::F_SETPIPE_SZ, PIPE_BYTES) };
}

impl JobEnd {
    pub(super) fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.0.as_deref().map(AsFd::as_fd)
    }

    pub(super) fn open<'a>(&'a self, progress: &'a Progress) -> Result<Cancellable<'a>> {
        let end =
            self.descriptor().ok_or_else(|| Error::Failed("the request came without its pipe".into()))?;
        rustix::io::ioctl_fionbio(end, true).map_err(cannot("set up the pipe"))?;
        Ok(Cancellable { end, progress })
    }
}

/// Reads and writes that fail once the job is cancelled.
pub(super) struct Cancellable<'a> {
    end: BorrowedFd<'a>,
    progress: &'a Progress,
}

impl Cancellable<'_> {
    fn when_ready(
        &self,
        ready: PollFlags,
        mut call: impl FnMut() -> rustix::io::Result<usize>,
    ) -> io::Result<usize> {
        while !self.progress.is_cancelled() {
            match call() {
                Err(Errno::AGAIN | Errno::INTR) => {
                    let _ = poll(&mut [PollFd::new(&self.end, ready)], Some(&CANCEL_CHECK_INTERVAL));
                }
                done => return Ok(done?),
            }
        }
        Err(io::Error::other("it was stopped"))
    }
}

impl Read for Cancellable<'_> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        self.when_ready(PollFlags::IN, || rustix::io::read(self.end, &mut *into))
    }
}

impl Write for Cancellable<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.when_ready(PollFlags::OUT, || rustix::io::write(self.end, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sends some of the bytes on a socket, with the descriptor. Returns how many.
pub(super) fn send_with(socket: impl AsFd, bytes: &[u8], descriptor: BorrowedFd) -> io::Result<usize> {
    let (mut room, descriptors) = ([MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))], [descriptor]);
    let mut extras = SendAncillaryBuffer::new(&mut room);
    extras.push(SendAncillaryMessage::ScmRights(&descriptors));
    Ok(rustix::net::sendmsg(socket, &[IoSlice::new(bytes)], &mut extras, SendFlags::NOSIGNAL)?)
}

/// Reads from a socket. Returns how many bytes there were, and any descriptor that came with them.
pub(super) fn receive_with(socket: impl AsFd, into: &mut [u8]) -> io::Result<(usize, Option<OwnedFd>)> {
    let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut extras = RecvAncillaryBuffer::new(&mut room);
    let message =
        rustix::net::recvmsg(socket, &mut [IoSliceMut::new(into)], &mut extras, RecvFlags::CMSG_CLOEXEC)?;
    let descriptor = extras.drain().find_map(|extra| match extra {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok((message.bytes, descriptor))
}
