//! Long lists are served a page at a time.

use serde::{Deserialize, Serialize};

const DEFAULT_PAGE_SIZE: u32 = 20;
const MAX_PAGE_SIZE: u32 = 100;

/// `?page=2&per_page=50`. Pages count from 1, and a value out of range becomes the nearest in it.
#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Paging {
    page: Option<u32>,
    per_page: Option<u32>,
}

impl Paging {
    pub fn page(self) -> u32 {
        self.page.unwrap_or(1).max(1)
    }

    pub fn per_page(self) -> u32 {
        self.per_page
            .unwrap_or(DEFAULT_PAGE_SIZE)
            .clamp(1, MAX_PAGE_SIZE)
    }

    /// The values for SQL's `LIMIT` and `OFFSET`.
    pub fn limit_and_offset(self) -> (i64, i64) {
        let limit = i64::from(self.per_page());
        (limit, i64::from(self.page() - 1) * limit)
    }
}

#[derive(Debug, Serialize)]
pub struct Page<T> {
    pub items: Vec<T>,
    pub page: u32,
    pub per_page: u32,
    /// The number of items on all pages together.
    pub total: i64,
}

impl<T> Page<T> {
    pub fn new(items: Vec<T>, paging: Paging, total: i64) -> Self {
        Self {
            items,
            page: paging.page(),
            per_page: paging.per_page(),
            total,
        }
    }

    pub fn previous(&self) -> Option<u32> {
        (self.page > 1).then(|| self.page - 1)
    }

    pub fn next(&self) -> Option<u32> {
        let seen = i64::from(self.page) * i64::from(self.per_page);
        (seen < self.total).then(|| self.page + 1)
    }
}
