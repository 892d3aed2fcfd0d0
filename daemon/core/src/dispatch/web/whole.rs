//! A web request that crosses whole, and is answered whole on a thread, as a call is.
//!
//! That is how a `#[route]` is served, and a router that an earlier release has built.

use super::messages::{self, Asked, Terms};
use super::outcome;
use crate::dispatch::generation::Generation;
use crate::dispatch::results::ResultBytes;
use crate::dispatch::routes::{Found, ROUTER};
use crate::dispatch::slot::Slot;
use crate::dispatch::waiting::Waiter;
use crate::model::context::Context;
use crate::model::error::CallError;
use crate::model::limits;
use http::{Method, Request, Response, StatusCode, header};
use replug_sdk::abi::Op;
use std::sync::Arc;
use std::time::Instant;

/// A failure is written to the plugin's log, as the client is not to be told its cause.
pub(crate) async fn serve(
    slot: &Slot,
    context: Context,
    request: Request<impl AsRef<[u8]>>,
) -> Result<Response<ResultBytes>, CallError> {
    let (began, plugin) = (Instant::now(), slot.resources());
    let size = request.body().as_ref().len() as u64;
    limits::check_size(size, plugin.max_payload_size()).or_else(|error| plugin.refuse(error))?;
    let admitted = slot.enter(context, Waiter::Call(began)).await?;
    let generation = admitted.generation().clone();
    // What no route matches is not counted: anyone on the internet may ask for any path.
    let (name, params) = match generation
        .routes()
        .find(request.method(), request.uri().path())
    {
        Found::Route(name, params) => (name, params),
        Found::Router => (ROUTER, Vec::new()),
        Found::OtherMethods(methods) => {
            return Ok(refusal(StatusCode::METHOD_NOT_ALLOWED, Some(&methods)));
        }
        Found::Nothing => return Ok(refusal(StatusCode::NOT_FOUND, None)),
    };
    let context = admitted.limit(context)?;
    let terms = Terms {
        params: &params,
        time_left: context.time_left().unwrap_or(generation.bounds().timeout),
        max_size: generation.bounds().max_size,
        is_task: false,
    };
    let (head, body) = request.into_parts();
    let payload = messages::encode(&head, body.as_ref(), &terms);
    let is_head = head.method == Method::HEAD;
    drop((head, body));
    let name = Arc::<str>::from(name);
    let route = if *name == *ROUTER {
        Arc::default()
    } else {
        name.clone()
    };
    let mut call = generation.begin(Op::WEB, context, route, payload);
    let pending = Pending {
        generation,
        name,
        began,
        context,
        is_head,
    };
    let work = move |generation: &Generation| generation.finish(&mut call);
    let unclaimed = pending.clone();
    let conclude_late = move |answer| drop(unclaimed.conclude(answer));
    pending.conclude(admitted.run(work, conclude_late).await)
}

/// A request that a generation has been given.
#[derive(Clone)]
struct Pending {
    generation: Arc<Generation>,
    /// Of its route.
    name: Arc<str>,
    began: Instant,
    context: Context,
    is_head: bool,
}

impl Pending {
    /// Checks the answer, counts it, and logs a failure.
    fn conclude(
        self,
        answer: Result<ResultBytes, CallError>,
    ) -> Result<Response<ResultBytes>, CallError> {
        let asked = Asked {
            is_head: self.is_head,
            may_upgrade: false,
        };
        let response = answer.and_then(|answer| {
            let response = messages::decode(answer.as_ref(), asked)?;
            Ok(response.map(|body| answer.tail(body.included)))
        });
        outcome::count(&self.generation, &self.name, self.began, &response);
        let what = if *self.name == *ROUTER {
            "its router"
        } else {
            &self.name
        };
        response
            .inspect_err(|error| outcome::log_failure(&self.generation, self.context, what, error))
    }
}

fn refusal(status: StatusCode, allowed: Option<&str>) -> Response<ResultBytes> {
    let mut response = outcome::plain(status, "").map(|text| ResultBytes::new(text, None));
    let allowed = allowed.and_then(|methods| Some((header::ALLOW, methods.parse().ok()?)));
    response.headers_mut().extend(allowed);
    response
}
