//! The sockets between the daemon and a worker, the same from either end.
//!
//! Each request has a connection to itself, served by a thread of its own, so a call is one write
//! and one read, with no queue or hand-off between. A side that needs another connection makes a
//! socket pair and sends one end over the control socket. None of these sockets has a path.

use super::frame;
use crate::model::limits::Bounds;
use parking_lot::Mutex;
use replug_sdk::abi::{Op, Request, Status};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use std::io::{self, BufReader, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// More idle connections than this are closed, which ends their threads.
const MAX_IDLE: usize = 64;
/// A serving thread gives back buffers that one large request made larger than this.
const KEPT_BUFFER: usize = 64 << 10;

/// How long a serving thread polls for the next request before it sleeps. Waking a thread takes
/// about this long, and under load the next request comes sooner.
const SPIN: Duration = Duration::from_micros(15);

/// One end's connections for asking the other.
pub(super) struct Connections {
    control: UnixStream,
    idle: Mutex<Vec<Connection>>,
}

struct Connection {
    stream: BufReader<UnixStream>,
    timeout: Option<Duration>,
}

pub(super) enum AskError {
    /// The other side cannot have seen the request.
    Unsent(io::Error),
    Unanswered(io::Error),
}

impl Connections {
    pub fn new(control: UnixStream) -> Self {
        let idle = Mutex::default();
        Self { control, idle }
    }

    pub fn control(&self) -> &UnixStream {
        &self.control
    }

    pub fn ask(
        &self,
        request: &Request<'_>,
        bounds: Option<Bounds>,
        answer: &mut Vec<u8>,
    ) -> Result<Status, AskError> {
        let mut connection = self
            .take(bounds.map(|b| b.timeout))
            .map_err(AskError::Unsent)?;
        let (name, payload) = (request.name.get(), request.payload.get());
        let stream = &mut connection.stream;
        frame::write(
            stream.get_mut(),
            (request.op.0, request.context),
            name,
            payload,
        )
        .map_err(AskError::Unsent)?;
        let head = frame::read(stream, bounds.map_or(usize::MAX, |b| b.max_size), answer);
        let head = head.map_err(|error| match error.kind() {
            // The kernel's word for a peer that closed with our request still unread.
            io::ErrorKind::ConnectionReset => AskError::Unsent(error),
            _ => AskError::Unanswered(error),
        })?;
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE {
            idle.push(connection);
        }
        Ok(Status(head.code))
    }

    fn take(&self, timeout: Option<Duration>) -> io::Result<Connection> {
        let idle = self.idle.lock().pop();
        let mut connection = match idle {
            Some(connection) => connection,
            None => {
                let (ours, theirs) = UnixStream::pair()?;
                send_file(&self.control, theirs.as_fd())?;
                Connection {
                    stream: BufReader::new(ours),
                    timeout: None,
                }
            }
        };
        if connection.timeout != timeout {
            connection.stream.get_ref().set_read_timeout(timeout)?;
            connection.stream.get_ref().set_write_timeout(timeout)?;
            connection.timeout = timeout;
        }
        Ok(connection)
    }
}

/// Answers requests on one connection until it closes.
pub(super) fn serve(
    connection: OwnedFd,
    max_size: usize,
    answer: impl Fn(&Request<'_>, &mut Vec<u8>) -> Status,
) {
    let mut stream = BufReader::new(UnixStream::from(connection));
    let (mut payload, mut reply) = (Vec::new(), Vec::new());
    while let Ok(head) = frame::read(&mut stream, max_size, &mut payload) {
        let request = Request {
            op: Op(head.code),
            context: head.context,
            name: head.name[..].into(),
            payload: payload[..].into(),
        };
        let status = answer(&request, &mut reply);
        if frame::write(stream.get_mut(), (status.0, 0), b"", &reply).is_err() {
            return;
        }
        for buffer in [&mut payload, &mut reply] {
            buffer.clear();
            buffer.shrink_to(KEPT_BUFFER);
        }
        spin_for_input(stream.get_ref());
    }
}

fn spin_for_input(stream: &UnixStream) {
    /// With one core, this would only keep the other side from asking.
    static HAS_CORES: LazyLock<bool> =
        LazyLock::new(|| std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1));
    let (began, mut input) = (Instant::now(), [PollFd::new(stream, PollFlags::IN)]);
    while *HAS_CORES
        && poll(&mut input, Some(&Timespec::default())) == Ok(0)
        && began.elapsed() < SPIN
    {}
}

pub(super) fn send_file(control: &UnixStream, file: BorrowedFd<'_>) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attached = SendAncillaryBuffer::new(&mut space);
    let files = [file];
    attached.push(SendAncillaryMessage::ScmRights(&files));
    let byte = [IoSlice::new(&[0])];
    rustix::io::retry_on_intr(|| sendmsg(control, &byte, &mut attached, SendFlags::NOSIGNAL))?;
    Ok(())
}

/// The next file from the other side. `UnexpectedEof` means that it has gone.
pub(super) fn receive_file(control: impl AsFd, flags: RecvFlags) -> io::Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    let (mut byte, flags) = ([0], flags | RecvFlags::CMSG_CLOEXEC);
    let receive = || {
        recvmsg(
            &control,
            &mut [IoSliceMut::new(&mut byte)],
            &mut attached,
            flags,
        )
    };
    if rustix::io::retry_on_intr(receive)?.bytes == 0 {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    // None if this process is out of descriptors. The sender then finds its connection closed.
    Ok(attached.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    }))
}
