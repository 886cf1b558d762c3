//! A connection's replies that have not been sent, in order. Those behind an add wait for it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;

use super::reply::{Reply, Version};
use crate::model::merge_tokens;

/// The most that an empty buffer keeps, and the least that is worth moving to the front of one.
const KEPT_BYTES: usize = 64 << 10;
/// The buffer that is part of every connection's fixed cost.
const SMALL_BYTES: usize = 4 << 10;
/// About what an add holds while it waits, and what each of its items does: its hash and its answer.
const ADD_BYTES: usize = 1 << 10;
const ITEM_BYTES: usize = 16;

/// An add's reply, and its token.
pub(super) type Finishing<'a> = BoxFuture<'a, (Reply, String)>;

#[derive(Default)]
pub(super) struct Output<'a> {
    ready: Vec<u8>,
    /// So many bytes of `ready` have been sent.
    sent: usize,
    waiting: VecDeque<Waiting<'a>>,
    /// What `waiting` holds.
    waiting_bytes: usize,
    /// Stands for the writes that have been acknowledged, where a lookup needs that to see them.
    pub(super) token: String,
}

struct Waiting<'a> {
    add: Finishing<'a>,
    version: Version,
    add_bytes: usize,
    /// The replies from here to the next add.
    behind: Vec<u8>,
}

impl<'a> Output<'a> {
    #[inline]
    pub(super) fn put(&mut self, reply: &Reply, version: Version) {
        let Some(Waiting { behind, .. }) = self.waiting.back_mut() else {
            return reply.put(&mut self.ready, version);
        };
        self.waiting_bytes -= behind.capacity();
        reply.put(behind, version);
        self.waiting_bytes += behind.capacity();
    }

    /// Keeps the place of an add of these items.
    pub(super) fn put_later(&mut self, add: Finishing<'a>, items: &[&[u8]], version: Version) {
        // An add to another partition keeps its items' bytes.
        let add_bytes = ADD_BYTES + items.iter().map(|it| ITEM_BYTES + it.len()).sum::<usize>();
        self.waiting_bytes += add_bytes;
        self.waiting.push_back(Waiting { add, version, add_bytes, behind: Vec::new() });
    }

    pub(super) fn note_write(&mut self, token: &str) {
        if !token.is_empty() {
            merge_tokens(&mut self.token, token);
        }
    }

    /// Makes ready the replies whose adds have finished. It is pending while any has not.
    #[inline]
    pub(super) fn poll_adds(&mut self, context: &mut Context<'_>) -> Poll<()> {
        while let Some(first) = self.waiting.front_mut() {
            let (reply, token) = ready!(first.add.as_mut().poll(context));
            reply.put(&mut self.ready, first.version);
            self.ready.extend_from_slice(&first.behind);
            self.waiting_bytes -= first.add_bytes + first.behind.capacity();
            self.waiting.pop_front();
            self.note_write(&token);
        }
        Poll::Ready(())
    }

    pub(super) async fn finish_adds(&mut self) {
        poll_fn(|context| self.poll_adds(context)).await;
    }

    pub(super) fn waiting_adds(&self) -> usize {
        self.waiting.len()
    }

    pub(super) fn unsent(&self) -> &[u8] {
        &self.ready[self.sent..]
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unsent().is_empty() && self.waiting.is_empty()
    }

    pub(super) fn advance(&mut self, bytes: usize) {
        self.sent += bytes;
        if self.sent == self.ready.len() || self.sent > KEPT_BYTES.max(self.ready.len() / 2) {
            self.ready.drain(..std::mem::take(&mut self.sent));
            self.ready.shrink_to(KEPT_BYTES.max(2 * self.ready.len()));
        }
    }

    /// Gives back the memory that holds nothing.
    pub(super) fn shrink(&mut self) {
        if self.is_empty() {
            (self.ready, self.waiting) = Default::default();
        }
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.ready.capacity().saturating_sub(SMALL_BYTES) + self.waiting_bytes
    }
}
