//! Takes one request from its head to its response.

use super::access::{self, Access};
use super::api::Api;
use super::audit::{self, Visit};
use super::bodies::BodyReader;
use super::connections::{ConnectionState, SharedState};
use super::error::ApiError;
use super::live::LiveRequest;
use super::request::Request;
use super::router::{Found, Router};
use super::{encoding, routes, web};
use arc_swap::ArcSwap;
use axum::body::Body;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::StreamExt;
use hyper::body::Incoming;
use replug_core::RequestId;
use std::net::IpAddr;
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

/// All that answers on the listeners of one role. Each role has its own memory budget for bodies, so
/// that the public cannot lock an operator out.
pub(super) struct Answerer {
    role: Role,
    api: Arc<Api>,
    pub access: Arc<ArcSwap<Access>>,
    router: Router,
    bodies: BodyReader,
}

/// A response that was made before the request's body had been read.
pub(super) struct Refused(pub Response);

impl From<ApiError> for Refused {
    fn from(error: ApiError) -> Self {
        Self(error.into_response())
    }
}

impl Answerer {
    pub fn new(role: Role, api: Arc<Api>, access: Arc<ArcSwap<Access>>) -> Self {
        Self {
            role,
            bodies: BodyReader::new(*api.replug.limits()),
            router: Router::new(routes::all()),
            api,
            access,
        }
    }

    /// Every request passes through here, calls included, so a check added here covers them all.
    pub async fn answer(
        &self,
        request: hyper::Request<Incoming>,
        peer: Option<IpAddr>,
        state: &SharedState,
    ) -> Result<Response, Refused> {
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
            peer,
            method,
            uri,
            token: None,
            listener: if self.role == Role::Api { "api" } else { "web" },
            began: audit::is_access_logged().then(Instant::now),
            status: None,
        };
        let mut outcome = match self.role {
            Role::Api => {
                let answer = pin!(self.answer_api(head, body, &mut visit, state));
                id.scope(answer).await
            }
            Role::Web => {
                visit.release_path();
                head.headers.insert(REQUEST_ID, id_header.clone());
                let answer = pin!(self.answer_web(head, body, &visit, state));
                id.scope(answer).await
            }
        };
        let (Ok(response) | Err(Refused(response))) = &mut outcome;
        response.headers_mut().insert(REQUEST_ID, id_header);
        visit.status = Some(response.status());
        outcome
    }

    async fn answer_api(
        &self,
        head: Parts,
        body: Incoming,
        visit: &mut Visit,
        state: &SharedState,
    ) -> Result<Response, Refused> {
        let (route, path_parameters) = match self.admit(&head, visit) {
            Ok(Found::Route(route, parameters)) => (route, parameters),
            Ok(Found::Answer(response)) => {
                state.set(ConnectionState::Idle);
                return Err(Refused(response));
            }
            Err(error) => {
                if matches!(
                    error.status,
                    StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN
                ) {
                    self.api.refusals.add(visit, error.status);
                }
                return Err(error.into());
            }
        };
        let (body, _reservation) = self.bodies.read(body).await?;
        let body = encoding::to_utf8(body, self.api.replug.limits().max_payload_size);
        let body = body.map_err(ApiError::from)?.into();
        if route.is_change {
            visit.log_change();
        }
        visit.release_path();
        state.set(ConnectionState::Busy);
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
        state.set(ConnectionState::Idle);
        Ok(match authorization {
            Some(given) => response.map(|body| self.until_revoked(body, given)),
            None => response,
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
    ) -> Result<Response, Refused> {
        let (replug, access) = (&self.api.replug, self.access.load_full());
        let refuse = |status| Refused(web::bare(status, visit));
        let live = LiveRequest::of(&self.api, &mut head, visit.peer);
        if let Some(own) = live
            .as_ref()
            .and_then(|live| live.own_answer(head.uri.path()))
        {
            return Err(Refused(own));
        }
        let target = web::find(replug, &access.mounts, &head).await;
        let target = match target {
            Ok(target) => target,
            Err(status) => return Err(Refused(web::not_found(status, &head, visit, live))),
        };
        let (body, _reservation) = self
            .bodies
            .read(body)
            .await
            .map_err(|error| refuse(error.status))?;
        state.set(ConnectionState::Busy);
        let response = web::answer(replug, target, head, body, visit, live).await;
        state.set(ConnectionState::Idle);
        Ok(response)
    }
}
