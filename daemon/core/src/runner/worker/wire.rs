//! The sockets between the daemon and a worker, the same from either end.
//!
//! Each request, or batch of them, has a connection to itself, served by a thread of its own. So a call
//! is one write and one read, with no hand-off between. A side that needs another connection makes a
//! socket pair and sends one end over the control socket. None of these sockets has a path.
//!
//! A long answer travels in parts, so that neither side needs a second copy of it.

use super::frame::{self, Head};
use crate::model::limits::Bounds;
use crate::runner::interface::Sink;
use parking_lot::Mutex;
use replug_sdk::abi::{Op, Request, Status};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use std::fs::File;
use std::io::{self, BufReader, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

/// More idle connections than this are closed, which ends their threads.
const MAX_IDLE: usize = 64;
/// The most of an answer that one frame holds, and the largest buffer that a serving thread keeps.
const PART: usize = 64 << 10;

/// The code of a frame with a part of an answer. The last part has the answer's `Status` instead.
const MORE: u32 = u32::MAX;
/// The code of a frame that takes back the parts so far.
const RESET: u32 = u32::MAX - 1;
/// In place of a status: this request of a batch is not run, and nor are those after it.
pub(super) const DECLINED: u32 = u32::MAX - 2;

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
    /// The other side is still at it. This becomes readable when it is done.
    Overdue(UnixStream),
}

/// A descriptor from the other side.
pub(super) struct Received {
    pub file: OwnedFd,
    /// If it is a connection for something other than plain requests.
    pub purpose: Option<Purpose>,
}

/// A descriptor needs a byte to travel with. That is one of these, or else 0.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// For one request. A file with its payload comes first on the connection.
    Payload = 1,
    /// For batches. Their eventfd comes first.
    Batches = 2,
    /// For the messages of tasks.
    Tasks = 3,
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
        payload_file: Option<&File>,
        bounds: Option<Bounds>,
        answer: &mut dyn Sink,
    ) -> Result<Status, AskError> {
        let mut connection = self
            .take(bounds.map(|b| b.timeout), payload_file)
            .map_err(AskError::Unsent)?;
        write_request(connection.stream.get_mut(), request).map_err(AskError::Unsent)?;
        let max_size = bounds.map_or(usize::MAX, |b| b.max_size);
        let status = match read_answer(&mut connection.stream, max_size, answer) {
            Ok(status) => status,
            Err(error) => return Err(AskError::of_read(error, connection.stream.into_inner())),
        };
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE && payload_file.is_none() {
            idle.push(connection);
        }
        Ok(status)
    }

    fn take(&self, timeout: Option<Duration>, payload: Option<&File>) -> io::Result<Connection> {
        let idle = if payload.is_none() {
            self.idle.lock().pop()
        } else {
            None
        };
        let mut connection = match idle {
            Some(connection) => connection,
            None => {
                let purpose = payload.map(|_| Purpose::Payload);
                Connection {
                    stream: BufReader::new(self.connect(purpose, payload.map(File::as_fd))?),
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

    /// Makes a new connection, and sends any `first` descriptor on it.
    pub fn connect(
        &self,
        purpose: Option<Purpose>,
        first: Option<BorrowedFd<'_>>,
    ) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        send(
            &self.control,
            theirs.as_fd(),
            purpose.map_or(0, |purpose| purpose as u8),
        )?;
        if let Some(file) = first {
            send_file(&ours, file)?;
        }
        Ok(ours)
    }
}

impl AskError {
    fn of_read(error: io::Error, stream: UnixStream) -> Self {
        match error.kind() {
            // The kernel's word for a peer that closed with our request still unread.
            io::ErrorKind::ConnectionReset => Self::Unsent(error),
            io::ErrorKind::WouldBlock => Self::Overdue(stream),
            _ => Self::Unanswered(error),
        }
    }
}

pub(super) fn write_request(stream: &mut impl Write, request: &Request<'_>) -> io::Result<()> {
    let (name, payload) = (request.name.get(), request.payload.get());
    frame::write(stream, (request.op.0, request.context), name, payload)
}

pub(super) fn request_of<'a>(head: &'a Head, payload: &'a [u8]) -> Request<'a> {
    Request {
        op: Op(head.code),
        context: head.context,
        name: head.name[..].into(),
        payload: payload.into(),
    }
}

/// The length and the status of the answer that `bytes` begin with, if all of it is there.
pub(super) fn first_answer(bytes: &[u8]) -> Option<(usize, Status)> {
    let mut total = 0;
    loop {
        let (length, code) = frame::peek(&bytes[total..])?;
        total += length;
        if code != MORE && code != RESET {
            return Some((total, Status(code)));
        }
    }
}

/// Reads an answer whose `beginning` has been taken from `stream` already.
pub(super) fn read_rest(
    beginning: &[u8],
    stream: UnixStream,
    bounds: Bounds,
    answer: &mut dyn Sink,
) -> Result<Status, AskError> {
    stream
        .set_read_timeout(Some(bounds.timeout))
        .and_then(|()| read_answer(&mut beginning.chain(&stream), bounds.max_size, answer))
        .map_err(|error| AskError::of_read(error, stream))
}

pub(super) fn read_answer(
    stream: &mut impl Read,
    max_size: usize,
    answer: &mut dyn Sink,
) -> io::Result<Status> {
    let (mut part, mut room) = (Vec::new(), max_size);
    loop {
        part.clear();
        let head =
            frame::read(stream, room.min(PART), &mut part).inspect_err(|_| answer.reset())?;
        room -= part.len();
        answer.write(&part);
        match head.code {
            MORE => {}
            RESET => {
                answer.reset();
                room = max_size;
            }
            status => return Ok(Status(status)),
        }
    }
}

/// Sends an answer as it is written.
pub(super) struct Parts<'a, W> {
    stream: W,
    unsent: &'a mut Vec<u8>,
    /// The first error, after which nothing more is sent.
    sent: io::Result<()>,
}

impl<'a, W: Write> Parts<'a, W> {
    /// `unsent` is an empty buffer.
    pub fn new(stream: W, unsent: &'a mut Vec<u8>) -> Self {
        Self {
            stream,
            unsent,
            sent: Ok(()),
        }
    }

    pub fn end(mut self, status: Status) -> io::Result<()> {
        self.send(status.0);
        self.sent
    }

    fn send(&mut self, code: u32) {
        if self.sent.is_ok() {
            self.sent = frame::write(&mut self.stream, (code, 0), b"", self.unsent);
        }
        self.unsent.clear();
    }
}

impl<W: Write> Sink for Parts<'_, W> {
    fn write(&mut self, bytes: &[u8]) {
        for piece in bytes.chunks(PART) {
            if self.unsent.len() + piece.len() > PART {
                self.send(MORE);
            }
            self.unsent.extend_from_slice(piece);
        }
    }

    fn reset(&mut self) {
        self.unsent.clear();
        self.send(RESET);
    }
}

/// Answers requests on one connection until it closes. If none comes for `max_idle`, this gives the
/// connection back instead.
pub(super) fn serve(
    connection: OwnedFd,
    max_size: usize,
    max_idle: Option<Timespec>,
    answer: impl Fn(&Request<'_>, &mut dyn Sink) -> Status,
) -> Option<OwnedFd> {
    let mut stream = BufReader::new(UnixStream::from(connection));
    let (mut payload, mut unsent) = (Vec::new(), Vec::new());
    loop {
        let head = frame::read(&mut stream, max_size, &mut payload).ok()?;
        let mut parts = Parts::new(stream.get_ref(), &mut unsent);
        let status = answer(&request_of(&head, &payload), &mut parts);
        parts.end(status).ok()?;
        payload.clear();
        payload.shrink_to(PART);
        spin_for_input(stream.get_ref());
        // The other side sends nothing more until it is answered, so nothing is buffered here.
        let mut input = [PollFd::new(stream.get_ref(), PollFlags::IN)];
        if max_idle.is_some() && poll(&mut input, max_idle.as_ref()) == Ok(0) {
            return Some(stream.into_inner().into());
        }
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
    send(control, file, 0)
}

fn send(control: &UnixStream, file: BorrowedFd<'_>, mark: u8) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attached = SendAncillaryBuffer::new(&mut space);
    let files = [file];
    attached.push(SendAncillaryMessage::ScmRights(&files));
    let mark = [mark];
    let byte = [IoSlice::new(&mark)];
    rustix::io::retry_on_intr(|| sendmsg(control, &byte, &mut attached, SendFlags::NOSIGNAL))?;
    Ok(())
}

/// The next file from the other side. `UnexpectedEof` means that it has gone.
pub(super) fn receive_file(control: impl AsFd, flags: RecvFlags) -> io::Result<Option<Received>> {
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
    let file = attached.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut files) => files.next(),
        _ => None,
    });
    let purpose = [Purpose::Payload, Purpose::Batches, Purpose::Tasks]
        .into_iter()
        .find(|kind| byte == [*kind as u8]);
    Ok(file.map(|file| Received { file, purpose }))
}
