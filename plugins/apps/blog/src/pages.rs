//! The pages for readers. They need no login and no JavaScript.

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use serde::Deserialize;

use crate::articles::{self, Article, Filter};
use crate::comments::{self, Comment};
use crate::error::Error;
use crate::html::{self, Base, Escaped};
use crate::paging::{Page, Paging};
use crate::{AppState, profiles, tags};

const TAGS_ON_HOME_PAGE: i64 = 12;

pub fn router() -> Router<AppState> {
    Router::new()
        .route("/", get(home))
        .route("/articles/{slug}", get(article))
        .route("/authors/{username}", get(author))
        .fallback(async || ErrorPage(Error::NotFound("page")))
}

/// An [`Error`] shown as a page, where the API would send JSON.
struct ErrorPage(Error);

impl From<Error> for ErrorPage {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for ErrorPage {
    fn into_response(self) -> Response {
        let status = self.0.status();
        let title = status.canonical_reason().unwrap_or("Error");
        let message = self.0.report();
        let content = format!("<h1>{title}</h1>\n<p>Sorry, {}.</p>", Escaped(&message));
        (status, html::layout(title, &content)).into_response()
    }
}

#[derive(Deserialize)]
struct HomeQuery {
    tag: Option<String>,
}

async fn home(
    State(state): State<AppState>,
    base: Base,
    Query(query): Query<HomeQuery>,
    Query(paging): Query<Paging>,
) -> Result<Html<String>, ErrorPage> {
    let filter = Filter {
        tag: query.tag,
        ..Filter::default()
    };
    let articles = articles::search(&state.db, &filter, paging, None).await?;
    let popular = tags::popular(&state.db, TAGS_ON_HOME_PAGE).await?;

    let mut content = String::from("<h1>The blog</h1>\n");
    content += &tag_links(&base, popular.iter().map(|tag| &tag.name));
    if let Some(tag) = &filter.tag {
        content += &format!(
            r#"<p class="meta">{} tagged {} · <a href="{base}/">Show all</a></p>"#,
            html::count(articles.total, "article"),
            Escaped(tag),
        );
    }
    content += &article_list(&base, &articles);
    content += &pager(&articles, filter.tag.as_deref());
    Ok(html::layout("The blog", &content))
}

async fn article(
    State(state): State<AppState>,
    base: Base,
    Path(slug): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Html<String>, ErrorPage> {
    let article = articles::find(&state.db, &slug, None).await?;
    let comments = comments::on_article(&state.db, article.id, paging).await?;

    let mut content = format!(
        r#"<nav><a href="{base}/">All articles</a></nav>
<article>
<h1>{title}</h1>
{byline}
{body}{tags}
</article>
<h2>{comment_count}</h2>
"#,
        title = Escaped(&article.title),
        byline = byline(&base, &article),
        body = html::paragraphs(&article.body),
        tags = tag_links(&base, &article.tags),
        comment_count = html::count(comments.total, "comment"),
    );
    content.extend(comments.items.iter().map(|item| comment(&base, item)));
    content += &pager(&comments, None);
    Ok(html::layout(&article.title, &content))
}

async fn author(
    State(state): State<AppState>,
    base: Base,
    Path(username): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Html<String>, ErrorPage> {
    let profile = profiles::find(&state.db, &username, None).await?;
    let filter = Filter {
        author: Some(username),
        ..Filter::default()
    };
    let articles = articles::search(&state.db, &filter, paging, None).await?;

    let content = format!(
        r#"<nav><a href="{base}/">All articles</a></nav>
<h1>{name}</h1>
<p class="meta">Joined {joined} · {article_count} · {followers}</p>
{bio}{list}{pager}"#,
        name = Escaped(&profile.username),
        joined = html::date(profile.joined_at),
        article_count = html::count(articles.total, "article"),
        followers = html::count(profile.followers, "follower"),
        bio = html::paragraphs(&profile.bio),
        list = article_list(&base, &articles),
        pager = pager(&articles, None),
    );
    Ok(html::layout(&profile.username, &content))
}

fn article_list(base: &Base, articles: &Page<Article>) -> String {
    if articles.items.is_empty() {
        return "<p>There are no articles here.</p>\n".to_owned();
    }
    let preview = |article: &Article| {
        format!(
            r#"<article class="item">
<h2><a href="{base}/articles/{slug}">{title}</a></h2>
{byline}
{summary}{tags}
</article>
"#,
            slug = Escaped(&article.slug),
            title = Escaped(&article.title),
            byline = byline(base, article),
            summary = html::paragraphs(&article.summary),
            tags = tag_links(base, &article.tags),
        )
    };
    articles.items.iter().map(preview).collect()
}

fn byline(base: &Base, article: &Article) -> String {
    let mut parts = vec![
        author_link(base, &article.author.username),
        html::date(article.created_at),
        format!("{} min read", article.reading_minutes),
    ];
    if article.favourites > 0 {
        parts.push(html::count(article.favourites, "favourite"));
    }
    format!(r#"<p class="meta">{}</p>"#, parts.join(" · "))
}

fn comment(base: &Base, comment: &Comment) -> String {
    format!(
        r#"<section class="item" id="comment-{id}">
<p class="meta">{author} · {date}</p>
{body}</section>
"#,
        id = comment.id,
        author = author_link(base, &comment.author.username),
        date = html::date(comment.created_at),
        body = html::paragraphs(&comment.body),
    )
}

fn author_link(base: &Base, username: &str) -> String {
    let name = Escaped(username);
    format!(r#"<a href="{base}/authors/{name}">{name}</a>"#)
}

fn tag_links<'a>(base: &Base, tags: impl IntoIterator<Item = &'a String>) -> String {
    let links: Vec<_> = tags
        .into_iter()
        .map(|tag| Escaped(tag))
        .map(|tag| format!(r#"<a class="tag" href="{base}/?tag={tag}">{tag}</a>"#))
        .collect();
    if links.is_empty() {
        return String::new();
    }
    format!("<p>{}</p>\n", links.join(" "))
}

/// Links to the pages before and after this one, with the same size and tag.
fn pager<T>(page: &Page<T>, tag: Option<&str>) -> String {
    let mut kept = format!("per_page={}", page.per_page);
    if let Some(tag) = tag {
        kept += &format!("&amp;tag={}", Escaped(tag));
    }
    let links: String = [(page.previous(), "Previous"), (page.next(), "Next")]
        .into_iter()
        .filter_map(|(number, label)| {
            number.map(|number| format!(r#"<a href="?page={number}&amp;{kept}">{label}</a>"#))
        })
        .collect();
    if links.is_empty() {
        return String::new();
    }
    format!(r#"<nav class="pager">{links}</nav>"#)
}
