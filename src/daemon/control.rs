//! The serving end of the control sockets, and the thread that all of the control plane runs on.
//!
//! A command that has opened an unmounted pool serves too, so that `status` answers meanwhile.

use std::os::fd::OwnedFd;
use std::pin::pin;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, process};

use parking_lot::{Condvar, Mutex};
use tokio::io::{AsyncWriteExt, Interest};
use tokio::net::{UnixListener, UnixStream};
use tokio::runtime::{self, Handle};
use tokio::sync::{RwLock, Semaphore, oneshot};
use tokio::time::{sleep, timeout};

use super::address::Address;
use super::flags::Flags;
use super::fuse::Mount;
use super::inbox::Event;
use super::mounts::Attachment;
use super::pipe::receive_with;
use super::request::{Greeting, Job, MAX_REQUEST_BYTES, Phase, Reply, Request, from_json, to_json};
use super::side_mounts::SideMounts;
use super::snapshot::SnapshotJob;
use super::{Error, Result, cannot, within};
use crate::config::Config;
use crate::jobs::progress::Progress;
use crate::jobs::{self, Runner};
use crate::meta;
use crate::pool::Pool;
use crate::pool::report::Status;
use crate::trust::is_trusted;

const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
const REQUEST_LIMIT: Duration = Duration::from_secs(30);
/// Jobs beyond this number wait their turn.
const MAX_RUNNING_JOBS: usize = 16;
/// A status that takes longer than this may be waiting for the index to be rebuilt.
const STATUS_PATIENCE: Duration = Duration::from_secs(1);

/// An open pool, and what its process is doing with it.
pub struct Host {
    pub pool: Arc<Pool>,
    pub runner: Arc<Runner>,
    pub config: Config,
    /// The channel to the daemon's main thread. A command that has opened the pool has none.
    events: Option<mpsc::Sender<Event>>,
    state: Mutex<State>,
    side_mounts: SideMounts,
    /// Notified when a job leaves the `state`.
    job_ended: Condvar,
    /// Held for reading while an answer is owed, so that stopping can wait for those answers.
    answering: RwLock<()>,
    /// The places for blocking work: those of the jobs, and one that is kept for taking the status.
    job_places: Arc<Semaphore>,
    status_place: Arc<Semaphore>,
}

#[derive(Default)]
struct State {
    attachment: Option<Attachment>,
    mount: Option<Mount>,
    flags: Option<Flags>,
    closing: bool,
    jobs: Vec<Arc<Progress>>,
}

impl Host {
    pub fn new(pool: Arc<Pool>, config: &Config, events: Option<mpsc::Sender<Event>>) -> Arc<Self> {
        let (state, job_ended, answering) = Default::default();
        Arc::new(Self {
            runner: Runner::new(&pool),
            pool,
            config: config.clone(),
            events,
            state,
            side_mounts: SideMounts::default(),
            job_ended,
            answering,
            job_places: Semaphore::new(MAX_RUNNING_JOBS).into(),
            status_place: Semaphore::new(1).into(),
        })
    }

    pub fn set_mounted(&self, attachment: Attachment, mount: Mount, flags: Flags) {
        let mut state = self.state.lock();
        (state.attachment, state.mount, state.flags) = (Some(attachment), Some(mount), Some(flags));
    }

    /// Has the kernel write back what programs have stored through mappings, if the pool is mounted.
    pub fn collect_stores(&self, patience: Duration) -> io::Result<()> {
        let state = self.state.lock();
        let Some((attachment, mount)) = state.attachment.clone().zip(state.mount.clone()) else {
            return Ok(());
        };
        drop(state);
        mount.collect_stores(attachment.is_on_top().then(|| attachment.mountpoint()), patience)
    }

    pub fn phase(&self) -> Phase {
        let state = self.state.lock();
        match &state.attachment {
            _ if state.closing => Phase::Closing,
            Some(attachment) if attachment.is_in_place() => Phase::Mounted,
            Some(_) => Phase::Detached,
            None if self.events.is_some() => Phase::Starting,
            None => Phase::Command,
        }
    }

    pub fn status(&self) -> Status {
        let mut status = jobs::status(&self.runner);
        let mount = self.state.lock().mount.clone();
        status.warnings.extend(mount.iter().flat_map(|mount| mount.losses.warnings()));
        let state = self.state.lock();
        state.flags.iter().for_each(|flags| flags.correct(&mut status));
        status.mounted = state.attachment.is_some() && !state.closing;
        status.pid = status.mounted.then(process::id);
        status.writable &= status.mounted;
        status.read_only_reason.take_if(|_| !status.mounted);
        status
    }

    /// The status reads the index, which may be being rebuilt. The control thread must go on answering
    /// meanwhile, so it asks through this.
    pub(super) async fn status_aside(self: &Arc<Self>) -> Result<Status> {
        let host = self.clone();
        run_aside(&self.status_place, move || host.status()).await
    }

    /// Fails, rather than wait for a rebuild of the index, which takes minutes in a large pool.
    async fn prompt_status(self: &Arc<Self>) -> Result<Status> {
        let mut status = pin!(self.status_aside());
        loop {
            if let Ok(status) = timeout(STATUS_PATIENCE, &mut status).await {
                return status;
            }
            if let Some(percent) = meta::progress::percent_done() {
                return Err(Error::Failed(format!(
                    "the pool is rebuilding its index from the journal, and has done {percent}%; \
                     programs that use it wait until then, so try again later"
                )));
            }
        }
    }

    /// Stops the jobs and makes everything durable.
    pub fn close(&self) -> Result<()> {
        self.state.lock().closing = true;
        self.state.lock().flags = None;
        self.side_mounts.close();
        self.state.lock().jobs.iter().for_each(|job| job.cancel());
        let has_jobs = |state: &mut State| !state.jobs.is_empty();
        self.job_ended.wait_while_for(&mut self.state.lock(), has_jobs, self.config.disk_timeout);
        // Closing gives up on each hung disk by itself, so this limit is for a hung state directory.
        let limit = self.config.disk_timeout.saturating_mul(4).saturating_add(Duration::from_secs(60));
        let runner = self.runner.clone();
        let closed = within(limit, move || runner.close()).ok_or_else(|| {
            Error::Failed(format!(
                "the last commit did not finish in {} s, so changes that were not synced may be lost; \
                 check the drives and the state directory",
                limit.as_secs()
            ))
        })?;
        Ok(closed?)
    }

    fn greeting(&self) -> Greeting {
        Greeting {
            pid: process::id(),
            phase: self.phase(),
            pool: self.config.name.clone(),
            file: self.config.file.clone().into(),
            mountpoint: self.config.mountpoint.clone().into(),
        }
    }

    fn run_job(&self, job: &Job, progress: &Arc<Progress>) -> Result<String> {
        let mut state = self.state.lock();
        if state.closing || state.attachment.is_none() {
            return Err(Error::Failed("the pool is being mounted or unmounted; try again".into()));
        }
        state.jobs.push(progress.clone());
        drop(state);
        let report = match job {
            Job::Snapshot(SnapshotJob::Mount { mountpoint, options }) => self
                .side_mounts
                .add(&self.pool, &self.config, mountpoint.as_ref(), options)
                .and_then(|warnings| to_json(&warnings)),
            _ => job.run(&self.runner, &self.config, progress),
        };
        self.state.lock().jobs.retain(|other| !Arc::ptr_eq(other, progress));
        self.job_ended.notify_all();
        report
    }

    async fn update_flags(&self) {
        let caught_up = self.state.lock().flags.as_ref().map(Flags::catch_up);
        if let Some(caught_up) = caught_up {
            caught_up.await;
        }
    }

    async fn unmount(&self, force: bool) -> Result<String> {
        let (answer, answered) = oneshot::channel();
        let events = self.events.as_ref().ok_or_else(|| Error::Failed("the pool is not mounted".into()))?;
        events.send(Event::Unmount { force, answer }).map_err(|_| Error::Gone)?;
        to_json(&answered.await.map_err(|_| Error::Gone)??)
    }
}

/// The running control plane.
pub struct Control {
    host: Arc<Host>,
    runtime: Handle,
    addresses: Vec<Address>,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Control {
    /// Listens on those of `addresses` that can be had. A daemon needs at least one.
    pub fn start(host: &Arc<Host>, addresses: Vec<Address>) -> Result<Self> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .max_blocking_threads(MAX_RUNNING_JOBS + 1)
            .thread_name("job")
            .build()
            .map_err(cannot("start the control thread"))?;
        let handle = runtime.handle().clone();
        let _inside = handle.enter();
        let mut failures = Vec::new();
        for address in &addresses {
            match address.listen().and_then(UnixListener::from_std) {
                Ok(listener) => drop(handle.spawn(accept(listener, host.clone()))),
                Err(error) => failures.push(error),
            }
        }
        if host.events.is_some() && failures.len() == addresses.len() {
            return Err(cannot("open the control socket")(failures.swap_remove(0)));
        }
        let (stop, stopped) = oneshot::channel();
        let thread = thread::Builder::new().name("control".into()).spawn(move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        });
        let thread = thread.map_err(cannot("start the control thread"))?;
        Ok(Self { host: host.clone(), runtime: handle.clone(), addresses, stop, thread })
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    /// Call this while the pool is still locked: afterwards the file may be the next daemon's.
    pub fn remove_socket_file(&self) {
        let addresses = self.addresses.clone();
        within(Duration::from_secs(2), move || addresses.iter().for_each(Address::remove));
    }

    /// Closes the sockets, which the process's exit would not do while a thread is stuck on a disk.
    pub fn stop(self) {
        let Self { host, runtime, stop, thread, .. } = self;
        runtime.block_on(async { drop(timeout(Duration::from_secs(2), host.answering.write()).await) });
        drop(stop);
        let _ = thread.join();
        // This may be the pool's last owner, and dropping it may wait for a disk.
        within(Duration::from_secs(2), move || drop(host));
    }
}

async fn accept(listener: UnixListener, host: Arc<Host>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) if stream.peer_cred().is_ok_and(|peer| is_trusted(peer.uid())) => {
                tokio::spawn(converse(stream, host.clone()));
            }
            Ok(_) => {}
            Err(error) => {
                log::warn!("cannot accept a command: {error}");
                // The usual cause is a lack of descriptors, and no event tells when some are free.
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn converse(mut stream: UnixStream, host: Arc<Host>) -> io::Result<()> {
    send(&mut stream, &host.greeting()).await?;
    let (line, pipe) = timeout(REQUEST_LIMIT, read_request(&stream)).await??;
    if line.is_empty() {
        return Ok(());
    }
    let mut request = from_json::<Request>(&line);
    if let Some(keys) = request.as_mut().ok().and_then(Request::keys).filter(|keys| keys.are_awaited()) {
        send(&mut stream, &Reply::SendKeys).await?;
        timeout(REQUEST_LIMIT, keys.receive(&mut stream)).await??;
    }
    let _answering = host.answering.read().await;
    let progress = Arc::new(Progress::default());
    let mut answer = pin!(answer(request, pipe, &host, &progress));
    let report = loop {
        if let Ok(report) = timeout(PROGRESS_INTERVAL, &mut answer).await {
            break report;
        }
        let (done_bytes, total_bytes) = progress.get();
        let sent = send(&mut stream, &Reply::Progress { done_bytes, total_bytes }).await;
        sent.inspect_err(|_| progress.cancel())?;
    };
    match report {
        Ok(report) => {
            send(&mut stream, &Reply::Done).await?;
            stream.write_all((report + "\n").as_bytes()).await
        }
        Err(error) => send(&mut stream, &Reply::Failed(error.to_string())).await,
    }
}

/// The request's line, and any pipe that came with it.
async fn read_request(stream: &UnixStream) -> io::Result<(String, Option<OwnedFd>)> {
    let (mut line, mut pipe, mut part) = (Vec::new(), None, [0; 4096]);
    while line.last() != Some(&b'\n') && (line.len() as u64) < MAX_REQUEST_BYTES {
        let (len, descriptor) =
            stream.async_io(Interest::READABLE, || receive_with(stream, &mut part)).await?;
        if len == 0 {
            break;
        }
        line.extend(part[..len].split_inclusive(|byte| *byte == b'\n').next().unwrap_or_default());
        pipe = pipe.or(descriptor);
    }
    Ok((String::from_utf8(line).map_err(io::Error::other)?, pipe))
}

async fn answer(
    request: Result<Request>,
    pipe: Option<OwnedFd>,
    host: &Arc<Host>,
    progress: &Arc<Progress>,
) -> Result<String> {
    match request?.with_pipe(pipe) {
        Request::Status => {
            host.update_flags().await;
            to_json(&host.prompt_status().await?)
        }
        Request::Unmount { force } => host.unmount(force).await,
        Request::Job(job) => {
            let (runner, progress) = (host.clone(), progress.clone());
            let report = run_aside(&host.job_places, move || runner.run_job(&job, &progress)).await;
            host.update_flags().await;
            report?
        }
    }
}

/// Runs blocking work on another thread, once one of the `places` is free.
async fn run_aside<T: Send + 'static>(
    places: &Arc<Semaphore>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T> {
    let place = places.clone().acquire_owned().await.map_err(|_| Error::Gone)?;
    let work = move || {
        let _until_done = place;
        work()
    };
    tokio::task::spawn_blocking(work).await.map_err(|_| Error::Gone)
}

async fn send(stream: &mut UnixStream, message: &impl serde::Serialize) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes()).await
}
