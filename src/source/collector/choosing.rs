//! The collector's part in `--where` and `--skip-empty`.

use super::Collector;
use crate::source::columns::Wanted;
use crate::source::error::Error;
use crate::source::ids;
use crate::source::role::PerRole;
use crate::source::row::Row;
use crate::source::value::Value;
use crate::source::warnings::Doubt;

impl Collector {
    /// Like [`Self::put`], for a column of `--where`, whose cell is not kept.
    #[inline(never)]
    pub(in crate::source) fn choose<'a>(
        &mut self,
        row: &mut Row<'a>,
        wanted: &'a Wanted,
        cell: Result<Value<'_>, Error>,
    ) {
        let is_absent = matches!(cell, Ok(Value::Absent));
        let chooser = &mut self.choosers[wanted.condition];
        match cell.and_then(|value| chooser.chooses(value)) {
            Ok(true) => {}
            Ok(false) => {
                // Once a value has left the row out, it is no surprise that it lacks other fields.
                let is_lack = is_absent && (!row.is_left_out || row.missing.is_some());
                (row.is_left_out, row.missing) = (true, is_lack.then_some(wanted));
            }
            Err(error) => row.fault = Some(error),
        }
        if std::mem::take(&mut chooser.has_near_miss) {
            self.doubt(Doubt::NearMiss);
        }
    }

    pub(super) fn note_lack(&mut self, wanted: &Wanted) {
        self.rows_lacking += 1;
        self.lacking.get_or_insert_with(|| wanted.name.clone());
    }

    pub(super) fn lacks_id(&self, [item, scope, _]: &PerRole<Value<'_>>) -> bool {
        [item, scope].into_iter().any(|value| match *value {
            Value::Text(text) => !ids::is_clean(text) && self.ids.is_null(text) || text.is_empty(),
            Value::Binary(bytes) => bytes.is_empty(),
            _ => false,
        })
    }

    /// After the last row.
    pub(in crate::source) fn warn_of_conditions(&mut self) {
        if self.summary.read > 0 {
            self.warnings.new.extend(self.choosers.drain(..).filter_map(|it| it.warning()));
        }
    }
}
