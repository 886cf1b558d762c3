//! The feed case: ruling candidates out, and reporting what the exact store made of the rest.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::unary::Unary;
use super::{Client, Error, Item, Outcomes};
use crate::proto::ReportOutcomesRequest;

/// The outcome of [`Client::screen`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Screened {
    /// For each item, whether the exact store must be asked.
    pub maybe_present: Vec<bool>,
    /// Why all of those are `true`, if the server gave no answer. Count or log it.
    pub error: Option<Error>,
}

impl Client {
    /// As [`Client::contains`], but it cannot fail: after any error, or once `budget` has passed,
    /// every item is a "maybe".
    pub async fn screen<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
        budget: Duration,
    ) -> Screened {
        self.screen_after(filter, scope, items, "", budget).await
    }

    /// The same for [`Client::contains_after`].
    pub async fn screen_after<I: Item>(
        &self,
        filter: &str,
        scope: &str,
        items: &[I],
        token: &str,
        budget: Duration,
    ) -> Screened {
        let lookup = self.contains_after(filter, scope, items, token);
        let late = async {
            sleep(budget).await;
            // If this thread was busy elsewhere, the reply may have come in time and not been read.
            tokio::task::yield_now().await;
        };
        let answers = tokio::select! {
            biased;
            answers = lookup => answers,
            () = late => Err(Error::late(&self.address, budget, None)),
        };
        match answers {
            Ok(maybe_present) => Screened { maybe_present, error: None },
            Err(error) => Screened { maybe_present: vec![true; items.len()], error: Some(error) },
        }
    }

    /// Adds to the counts from which the server shows the error rate that callers really see.
    /// Leave out screenings that had an error. It is never sent again, which could count twice.
    pub async fn report_outcomes(&self, filter: &str, outcomes: Outcomes) -> Result<(), Error> {
        let Outcomes { true_absents, false_maybes, false_absents } = outcomes;
        let filter = filter.into();
        let request = ReportOutcomesRequest { filter, true_absents, false_maybes, false_absents };
        let route = self.routes.pick(None);
        let reply =
            timeout(self.timeout, route.call(ReportOutcomesRequest::PATH, request.into_bytes()));
        reply.await.map_err(|_| Error::late(&self.address, self.timeout, None))??;
        Ok(())
    }
}
