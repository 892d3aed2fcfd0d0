//! Takes one request from its head to its response.

use super::access::{self, Access};
use super::api::Api;
use super::audit::{self, Visit};
use super::connections::{InStage, SharedState, Stage};
use super::error::ApiError;
use super::live::LiveRequest;
use super::request::Request;
use super::router::{Found, Router};
use super::tunnel::{self, Tunnel};
use super::{encoding, host, routes, web};
use crate::config::tokens::Need;
use arc_swap::ArcSwap;
use axum::body::{Body, HttpBody};
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use replug_core::tools::{self, BodyReader};
use replug_core::{CallError, ErrorCode, RequestId};
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// What a listener is for. It is never both.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Api,
    Web,
}

/// All that answers on the listeners of one role.
pub(super) struct Answerer {
    role: Role,
    api: Arc<Api>,
    pub access: Arc<ArcSwap<Access>>,
    router: Router,
    /// For the API. The web's bodies have another budget, so that the public cannot lock an operator out.
    bodies: BodyReader,
}

pub(super) struct Answer {
    pub response: Response,
    /// False if some of the request's body may be unread.
    pub has_read_body: bool,
    /// What the connection goes on as, after a 101.
    pub tunnel: Option<Tunnel>,
}

impl Answer {
    /// For a request whose body has not been read.
    fn early(response: impl IntoResponse) -> Self {
        Self {
            response: response.into_response(),
            has_read_body: false,
            tunnel: None,
        }
    }
}

impl Answerer {
    pub fn new(role: Role, api: Arc<Api>, access: Arc<ArcSwap<Access>>) -> Self {
        Self {
            role,
            bodies: BodyReader::new(api.replug.limits(), tokio::runtime::Handle::current()),
            router: Router::new(routes::all()),
            api,
            access,
        }
    }

    /// Every request passes through here, calls included, so a check added here covers them all.
    pub async fn answer(
        &self,
        request: hyper::Request<Incoming>,
        peer: Option<SocketAddr>,
        state: &SharedState,
    ) -> Answer {
        let (mut head, body) = request.into_parts();
        let traceparent = head
            .headers
            .get(TRACEPARENT)
            .and_then(|header| header.to_str().ok());
        let id = traceparent
            .and_then(RequestId::from_traceparent)
            .unwrap_or_else(RequestId::random);
        let id_header = HeaderValue::try_from(id.to_string()).expect("it is hexadecimal");
        let (method, uri) = (head.method.clone(), head.uri.clone());
        let mut visit = Visit {
            id,
            peer: peer.map(|peer| peer.ip()),
            method,
            uri,
            token: None,
            listener: if self.role == Role::Api { "api" } else { "web" },
            began: audit::is_access_logged().then(Instant::now),
            status: None,
        };
        let admitted = if state.is_turned_away() {
            let message = "all connections are in use: try later, or raise max-connections";
            Err(CallError::new(ErrorCode::Overloaded, message).into())
        } else {
            host::settle(&mut head).map_err(ApiError::bad_request)
        };
        let mut answer = match (self.role, admitted) {
            (Role::Api, Err(error)) => Answer::early(error),
            (Role::Web, Err(error)) => Answer::early(web::bare(error.status, &visit)),
            (Role::Api, Ok(())) => {
                let answer = pin!(self.answer_api(head, body, &mut visit, state));
                id.scope(answer).await.unwrap_or_else(Answer::early)
            }
            (Role::Web, Ok(())) => {
                visit.release_path();
                head.headers.insert(REQUEST_ID, id_header.clone());
                if let Some(peer) = peer {
                    head.extensions.insert(peer);
                }
                let answer = pin!(self.answer_web(head, body, &visit, state));
                id.scope(answer).await
            }
        };
        answer.response.headers_mut().insert(REQUEST_ID, id_header);
        visit.status = Some(answer.response.status());
        answer
    }

    async fn answer_api(
        &self,
        head: Parts,
        body: Incoming,
        visit: &mut Visit,
        state: &SharedState,
    ) -> Result<Answer, ApiError> {
        let (route, path_parameters) = match self.admit(&head, visit) {
            Ok(Found::Route(route, parameters)) => (route, parameters),
            Ok(Found::Answer(response)) => {
                state.set(Stage::Idle);
                return Ok(Answer::early(response));
            }
            Err(error) => {
                if matches!(
                    error.status,
                    StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN
                ) {
                    self.api.refusals.add(visit, error.status);
                }
                return Err(error);
            }
        };
        let replug = &self.api.replug;
        let max_size = match (route.need)(&path_parameters) {
            Need::Call {
                plugin: Some(plugin),
                ..
            } => tools::max_payload_size(replug, plugin),
            _ => replug.limits().max_payload_size,
        };
        // Without a token that it needs, a connection stays new, and so the first to be closed.
        let is_trusted = visit.token.is_some() || self.access.load().grants.is_empty();
        let stage = state.enter(if is_trusted {
            Stage::Sending
        } else {
            Stage::New
        });
        let (body, _reservation) = self.bodies.read(body, max_size).await?;
        let body = encoding::to_utf8(body, max_size)?.into();
        if route.is_change {
            visit.log_change();
        }
        visit.release_path();
        stage.move_to(Stage::Busy);
        let api = self.api.clone();
        let authorization = route
            .is_stream()
            .then(|| head.headers.get(AUTHORIZATION).cloned());
        let response = route
            .answer(Request {
                api,
                head,
                body,
                path_parameters,
            })
            .await;
        Ok(Answer {
            response: match authorization {
                Some(given) => {
                    stage.move_to(Stage::Following);
                    response.map(|body| in_stage_until_sent(self.until_revoked(body, given), stage))
                }
                None => response,
            },
            has_read_body: true,
            tunnel: None,
        })
    }

    /// Ends a stream at its first event after SIGHUP has taken `read` from its token.
    fn until_revoked(&self, body: Body, authorization: Option<HeaderValue>) -> Body {
        let access = self.access.clone();
        let is_allowed =
            move |_: &_| std::future::ready(access.load().may_read(authorization.as_ref()));
        Body::from_stream(body.into_data_stream().take_while(is_allowed))
    }

    /// Finds the request's route, if its token allows that.
    fn admit(&self, head: &Parts, visit: &mut Visit) -> Result<Found<'_>, ApiError> {
        let access = self.access.load();
        let grant = access.identify(head.uri.path(), &head.headers, visit.peer)?;
        visit.token = grant.map(|grant| grant.name.clone());
        let found = self.router.find(head)?;
        if let (Some(grant), Found::Route(route, parameters)) = (grant, &found) {
            access::authorize(grant, (route.need)(parameters))?;
        }
        Ok(found)
    }

    async fn answer_web(
        &self,
        mut head: Parts,
        body: Incoming,
        visit: &Visit,
        state: &SharedState,
    ) -> Answer {
        let (replug, access) = (&self.api.replug, self.access.load_full());
        let live = LiveRequest::of(&self.api, &mut head, visit.peer);
        if let Some(own) = live
            .as_ref()
            .and_then(|live| live.own_answer(head.uri.path()))
        {
            return Answer::early(own);
        }
        let target = match web::find(replug, &access, &head, visit).await {
            Ok(target) => target,
            Err(status) => return Answer::early(web::not_found(status, &head, visit, live)),
        };
        let busy = state.enter(Stage::Busy);
        let (entrance, body) = if tools::asks_for_upgrade(&head) {
            let (entrance, body) = tunnel::body();
            (Some(entrance), body)
        } else {
            (None, Body::new(body))
        };
        let response = web::answer(replug, target, head, body, visit, live).await;
        // A router may answer without reading the body.
        let mut answer = Answer::early(response.map(|body| in_stage_until_sent(body, busy)));
        if let Some(entrance) =
            entrance.filter(|_| answer.response.status() == StatusCode::SWITCHING_PROTOCOLS)
        {
            let from_plugin = std::mem::take(answer.response.body_mut());
            answer.tunnel = Some(Tunnel {
                entrance,
                from_plugin,
            });
        }
        answer
    }
}

fn in_stage_until_sent(body: Body, stage: InStage) -> Body {
    if body.is_end_stream() {
        return body;
    }
    // Unlike `map_frame`, this keeps the body's length.
    Body::new(body.map_err(move |error| {
        let _held = &stage;
        error
    }))
}
