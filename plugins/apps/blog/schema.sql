-- Make the database with `sqlite3 blog.db < schema.sql`, before the first build: sqlx checks every
-- query against it. Running this again leaves existing rows alone.

CREATE TABLE IF NOT EXISTS users (
    id            BLOB NOT NULL PRIMARY KEY,
    username      TEXT NOT NULL UNIQUE COLLATE NOCASE,
    email         TEXT NOT NULL UNIQUE COLLATE NOCASE,
    -- NULL for an account that cannot log in.
    password_hash TEXT,
    bio           TEXT NOT NULL DEFAULT '',
    image         TEXT,
    created_at    DATETIME NOT NULL
);

CREATE TABLE IF NOT EXISTS sessions (
    token      BLOB NOT NULL PRIMARY KEY,
    user_id    BLOB NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    expires_at DATETIME NOT NULL
);
CREATE INDEX IF NOT EXISTS sessions_by_user ON sessions (user_id);

CREATE TABLE IF NOT EXISTS follows (
    follower_id BLOB NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    followed_id BLOB NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    PRIMARY KEY (follower_id, followed_id),
    CHECK (follower_id <> followed_id)
);
CREATE INDEX IF NOT EXISTS follows_by_followed ON follows (followed_id);

CREATE TABLE IF NOT EXISTS articles (
    id         INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
    author_id  BLOB NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    slug       TEXT NOT NULL UNIQUE,
    title      TEXT NOT NULL,
    summary    TEXT NOT NULL,
    body       TEXT NOT NULL,
    created_at DATETIME NOT NULL,
    updated_at DATETIME NOT NULL
);
CREATE INDEX IF NOT EXISTS articles_by_author ON articles (author_id);

CREATE TABLE IF NOT EXISTS article_tags (
    article_id INTEGER NOT NULL REFERENCES articles (id) ON DELETE CASCADE,
    tag        TEXT NOT NULL,
    PRIMARY KEY (article_id, tag)
);
CREATE INDEX IF NOT EXISTS article_tags_by_tag ON article_tags (tag);

CREATE TABLE IF NOT EXISTS favourites (
    article_id INTEGER NOT NULL REFERENCES articles (id) ON DELETE CASCADE,
    user_id    BLOB NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    PRIMARY KEY (article_id, user_id)
);

CREATE TABLE IF NOT EXISTS comments (
    id         INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
    article_id INTEGER NOT NULL REFERENCES articles (id) ON DELETE CASCADE,
    author_id  BLOB NOT NULL REFERENCES users (id) ON DELETE CASCADE,
    body       TEXT NOT NULL,
    created_at DATETIME NOT NULL
);
CREATE INDEX IF NOT EXISTS comments_by_article ON comments (article_id);

-- Something to look at on the first visit.

INSERT OR IGNORE INTO users (id, username, email, bio, created_at) VALUES
    (x'00000000000040008000000000000001', 'demo', 'demo@example.com',
     'The account that wrote the sample articles.', '2025-01-06T09:00:00Z');

INSERT OR IGNORE INTO articles (id, author_id, slug, title, summary, body, created_at, updated_at) VALUES
    (1, x'00000000000040008000000000000001', 'welcome', 'Welcome',
     'What this site is, and what you can do here.',
     'This is a small blog that several people can share. Anyone can read it, and anyone with an account can write for it.

You can also follow other writers, keep a list of favourites, and comment on what you read.',
     '2025-01-06T09:30:00Z', '2025-01-06T09:30:00Z'),
    (2, x'00000000000040008000000000000001', 'writing-an-article', 'Writing an article',
     'Two requests take you from no account to a published page.',
     'Send a username, an email and a password to POST /api/users. The answer holds a token, which goes in the Authorization header after the word Bearer.

Then send a title and a body to POST /api/articles. The body is plain text, and an empty line starts a new paragraph.',
     '2025-01-13T14:00:00Z', '2025-01-13T14:00:00Z'),
    (3, x'00000000000040008000000000000001', 'finding-things-to-read', 'Finding things to read',
     'Tags, filters and your own feed.',
     'Choose a tag to see the articles that have it, or a name to see what that person has written.

Once you follow someone, their articles appear in GET /api/feed, the newest first.',
     '2025-01-20T11:15:00Z', '2025-01-20T11:15:00Z');

INSERT OR IGNORE INTO article_tags (article_id, tag) VALUES
    (1, 'news'), (2, 'guide'), (2, 'api'), (3, 'guide');
