//! A request to a router, from its admission to the head of its response. It is a task, and holds no
//! thread and no lease.

use super::body::WebBody;
use super::download::{Download, Kind};
use super::messages::{self, Asked, Rest, Terms};
use super::outcome;
use super::upload::{Progress, Upload};
use crate::dispatch::generation::Generation;
use crate::dispatch::generation::requests::Admission;
use crate::dispatch::routes::ROUTER;
use crate::dispatch::slot::Slot;
use crate::dispatch::tasks::{self, Work};
use crate::dispatch::waiting::Waiter;
use crate::model::context::Context;
use crate::model::deadline::Deadline;
use crate::model::error::CallError;
use crate::model::time::timeout_on;
use crate::runner::tasks::Answer;
use bytes::Bytes;
use http::request::Parts;
use http::{Method, Response, StatusCode};
use http_body::Body;
use replug_sdk::abi::{Op, Request};
use scopeguard::ScopeGuard;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Instant;
use tokio::sync::OwnedSemaphorePermit;

/// The log has no more of a request's path.
const MAX_LOGGED_PATH: usize = 200;

/// The right to give one request to a generation's router.
pub(super) struct Admitted {
    generation: Arc<Generation>,
    admission: Admission,
    permit: Option<OwnedSemaphorePermit>,
    context: Context,
    began: Instant,
}

/// `None` if `generation` no longer serves.
pub(super) async fn enter(
    slot: &Slot,
    generation: Arc<Generation>,
    context: Context,
    began: Instant,
) -> Result<Option<Admitted>, CallError> {
    let entered = slot
        .enter_router(&generation, context, Waiter::Call(began))
        .await;
    let entered = entered.or_else(|error| slot.resources().refuse(error))?;
    Ok(entered.map(|(admission, permit)| Admitted {
        generation,
        admission,
        permit,
        context,
        began,
    }))
}

impl Admitted {
    /// The request's body is `inline`, or else what is `unread`.
    pub async fn serve<B>(
        self,
        head: Parts,
        inline: Vec<u8>,
        rest: Rest,
        unread: Option<B>,
    ) -> Result<Response<WebBody>, CallError>
    where
        B: Body<Data = Bytes, Error: Display> + Send + Unpin + 'static,
    {
        let (generation, context, began) = (self.generation.clone(), self.context, self.began);
        // Not the query, which may hold secrets.
        let path = head.uri.path();
        let label = format!(
            "{} {}",
            head.method,
            &path[..path.floor_char_boundary(MAX_LOGGED_PATH)]
        );
        let abandoned = scopeguard::guard((), |()| outcome::count_abandoned(&generation, began));
        let response = self.exchange(head, inline, rest, unread, &label).await;
        ScopeGuard::into_inner(abandoned);
        outcome::count(&generation, ROUTER, began, &response);
        response.inspect_err(|error| outcome::log_failure(&generation, context, &label, error))
    }

    async fn exchange<B>(
        self,
        head: Parts,
        inline: Vec<u8>,
        rest: Rest,
        mut unread: Option<B>,
        label: &str,
    ) -> Result<Response<WebBody>, CallError>
    where
        B: Body<Data = Bytes, Error: Display> + Send + Unpin + 'static,
    {
        let Self {
            generation,
            admission,
            permit: _permit,
            context,
            began,
        } = self;
        let Admission {
            unanswered: _unanswered,
            open,
        } = admission;
        let deadline = Deadline::new(context, began, generation.bounds().timeout);
        let link = tasks::link(&generation, deadline).await?;
        let terms = Terms {
            params: &[],
            time_left: deadline.time_left(),
            max_size: generation.bounds().max_size,
            is_task: true,
        };
        let asked = Asked {
            is_head: head.method == Method::HEAD,
            may_upgrade: rest == Rest::Upgrade,
        };
        let mut work = {
            let (name, payload) = (rest.name(), messages::encode(&head, &inline, &terms));
            let message = Request::new(Op::BEGIN_WEB, &name, &payload);
            Work::begin(
                generation.clone(),
                link,
                context.limited_to(terms.time_left),
                message,
                open,
            )?
        };
        drop((head, inline));
        let mut upload = None;
        if let Some(body) = unread.take_if(|_| !asked.may_upgrade) {
            work.turn_into_stream();
            upload = Some(Upload::of_body(&generation, work.task().clone(), body));
        }

        let answer = wait_for_answer(&work, upload.as_ref(), deadline).await;
        if let Some(Progress::Refused(error)) = upload.as_ref().map(Upload::progress) {
            return Ok(outcome::refusal(error.status(), context).map(WebBody::from));
        }
        let head = match answer? {
            Answer::Head(head) => messages::decode(&head, asked)?,
            Answer::Whole(whole) => {
                let (response, length) = (messages::decode(&whole, asked)?, whole.len());
                return Ok(
                    response.map(|body| Bytes::from(whole).slice(length - body.included..).into())
                );
            }
        };

        work.turn_into_stream();
        if let Some(body) = unread.filter(|_| head.status() == StatusCode::SWITCHING_PROTOCOLS) {
            upload = Some(Upload::of_socket(&generation, work.task().clone(), body));
        }
        let has_body = head.body().is_allowed && !asked.is_head;
        let length = if has_body {
            head.body().declared
        } else {
            Some(0)
        };
        let download = Download {
            kind: Kind::of(head.status(), head.headers(), length),
            work,
            upload,
            context,
            label: label.to_owned(),
        };
        Ok(head.map(|_| download.start()))
    }
}

/// An upload may take any time, so with one the timeout counts from the last part that the plugin got.
async fn wait_for_answer(
    work: &Work,
    upload: Option<&Upload>,
    deadline: Deadline,
) -> Result<Answer, CallError> {
    let (runtime, timeout) = (
        &work.generation().resources().environment.runtime,
        work.generation().bounds().timeout,
    );
    let mut left = deadline.time_left();
    loop {
        if let Some(answer) = timeout_on(runtime, left, work.task().answer()).await {
            return answer;
        }
        left = match upload.map(Upload::progress) {
            Some(Progress::WaitingForClient) => timeout,
            Some(Progress::WaitingForPlugin(since)) if since.elapsed() < timeout => {
                timeout.saturating_sub(since.elapsed())
            }
            _ => return Err(deadline.error()),
        };
    }
}
