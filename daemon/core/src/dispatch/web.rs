//! Takes a web request to the generation that serves, and checks the response that it gives.

use super::generation::Generation;
use super::results::ResultBytes;
use super::routes::{Found, ROUTER};
use super::slot::Slot;
use super::waiting::Waiter;
use crate::model::context::{self, Context};
use crate::model::error::{CallError, ErrorCode};
use crate::telemetry::log::LogLevel;
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Request, Response, StatusCode};
use replug_sdk::abi::{Op, web};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Of all of a response's headers. Clients and proxies refuse more.
const MAX_HEAD_SIZE: usize = 64 << 10;
/// These frame a response or concern its connection, which is the server's business.
const FRAMING: [&str; 8] = [
    "connection",
    "content-length",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Whether the version that serves has a route or a router.
pub(crate) fn has_routes(slot: &Slot) -> bool {
    slot.serving()
        .is_ok_and(|serving| serving.route_names().next().is_some())
}

/// A failure is written to the plugin's log, as the client is not to be told its cause.
pub(crate) async fn serve(
    slot: &Slot,
    context: Context,
    request: Request<impl AsRef<[u8]>>,
) -> Result<Response<ResultBytes>, CallError> {
    let (began, plugin) = (Instant::now(), slot.resources());
    let size = request.body().as_ref().len() as u64;
    plugin
        .environment
        .limits
        .check_request_size(size)
        .or_else(|error| plugin.refuse(error))?;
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
    let payload = encode(
        &request,
        &params,
        &generation,
        context.time_left().unwrap_or(generation.bounds().timeout),
    );
    let is_head = request.method() == Method::HEAD;
    drop(request);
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
        let (generation, name) = (&self.generation, &*self.name);
        let outcome = answer.and_then(|answer| decode(answer, self.is_head));
        let code = match &outcome {
            Ok(response) => code_of(response.status()),
            Err(error) => Some(error.code),
        };
        let counted = code.map_or(Ok(()), |code| Err(CallError::new(code, "")));
        let _ = generation
            .recorder()
            .handler(name)
            .record_timed(self.began, counted);
        if let Err(error) = &outcome
            && !error.code.is_mistake()
        {
            let what = if name == ROUTER { "its router" } else { name };
            let message = format!("{what} failed: {error}");
            generation
                .host()
                .log(LogLevel::Error, self.context.request_id, &message);
        }
        outcome
    }
}

/// How a response with this status is counted, unless as a success.
fn code_of(status: StatusCode) -> Option<ErrorCode> {
    match status.as_u16() {
        ..400 => None,
        404 => Some(ErrorCode::NotFound),
        409 => Some(ErrorCode::Conflict),
        422 => Some(ErrorCode::Unprocessable),
        400..500 => Some(ErrorCode::BadArguments),
        _ => Some(ErrorCode::PluginError),
    }
}

fn refusal(status: StatusCode, allowed: Option<&str>) -> Response<ResultBytes> {
    let text = format!("{status}\n");
    let mut response = Response::new(ResultBytes::new(text.into(), None));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(
        header::CONTENT_TYPE,
        HeaderValue::from_static("text/plain; charset=utf-8"),
    );
    headers.extend(allowed.and_then(|methods| Some((header::ALLOW, methods.parse().ok()?))));
    response
}

fn encode(
    request: &Request<impl AsRef<[u8]>>,
    params: &[(String, Vec<u8>)],
    generation: &Generation,
    time_left: Duration,
) -> Vec<u8> {
    let (body, headers) = (request.body().as_ref(), request.headers());
    // The plugin gives up as early as a nested call would, so that its worker is not taken for hung.
    let time_left = context::less_margin(time_left);
    let target = request
        .uri()
        .path_and_query()
        .map_or("/", |target| target.as_str());
    let peer = request.extensions().get::<IpAddr>().map(IpAddr::to_string);
    let mut bytes = Vec::with_capacity(512 + body.len());
    web::put_number(&mut bytes, time_left.as_millis() as usize);
    web::put_number(&mut bytes, generation.bounds().max_size);
    for part in [
        request.method().as_str(),
        target,
        peer.as_deref().unwrap_or_default(),
    ] {
        web::put_part(&mut bytes, part.as_bytes());
    }
    let pairs = params
        .iter()
        .map(|(name, value)| (name.as_bytes(), &value[..]));
    web::put_list(&mut bytes, params.len(), pairs);
    let pairs = headers
        .iter()
        .map(|(name, value)| (name.as_ref(), value.as_bytes()));
    web::put_list(&mut bytes, headers.len(), pairs);
    bytes.extend_from_slice(body);
    bytes
}

fn decode(answer: ResultBytes, is_head: bool) -> Result<Response<ResultBytes>, CallError> {
    let bad = |why: &str| CallError::new(ErrorCode::BadResult, format!("its response {why}"));
    let mut body = answer.as_ref();
    let head =
        web::take_number(&mut body).and_then(|status| Some((status, web::take_list(&mut body)?)));
    let (status, pairs) = head.ok_or_else(|| bad("is cut short"))?;
    if answer.as_ref().len() - body.len() > MAX_HEAD_SIZE {
        return Err(bad("has over 64 KiB of headers: send fewer"));
    }
    let mut response = Response::new(());
    *response.status_mut() = match status {
        200..600 => StatusCode::from_u16(status as u16).expect("it has three digits"),
        _ => {
            return Err(bad(&format!(
                "has the status {status}: give one from 200 to 599, as there are no upgrades"
            )));
        }
    };
    // With room for the request id.
    *response.headers_mut() = HeaderMap::with_capacity(pairs.len().min(100) + 1);
    for (name, value) in pairs {
        // The value is not shown, as it may be a secret.
        let invalid = || {
            let name = String::from_utf8_lossy(&name[..name.len().min(100)]);
            bad(&format!(
                "has a header {name:?} that is not valid: leave out line breaks and the like"
            ))
        };
        let name = HeaderName::from_bytes(name).map_err(|_| invalid())?;
        let value = HeaderValue::from_bytes(value).map_err(|_| invalid())?;
        // axum answers HEAD with the length of a body that it leaves out, and no client reads one.
        let is_length_of_absent_body = is_head
            && body.is_empty()
            && name == header::CONTENT_LENGTH
            && !response.headers().contains_key(&name)
            && value.to_str().is_ok_and(|length| {
                length.bytes().all(|byte| byte.is_ascii_digit()) && length.parse::<u32>().is_ok()
            });
        if is_length_of_absent_body || !FRAMING.contains(&name.as_str()) {
            response
                .headers_mut()
                .try_append(name, value)
                .map_err(|_| bad("has too many headers"))?;
        }
    }
    let has_body = !matches!(status, 204 | 205 | 304);
    let length = if has_body { body.len() } else { 0 };
    Ok(response.map(|()| answer.tail(length)))
}
