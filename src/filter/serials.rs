//! Knowing a record that Kafka has delivered twice. The second copy of a removal or an amendment
//! must not undo what was done after the first was acknowledged.

use bytes::{Buf, BufMut};

use super::format::Malformed;
use crate::limits::REPLICAS_MAX;

/// Numbers one server's removals from a filter, or its amendments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Serial {
    /// 0 for a call that is not numbered.
    pub(crate) sender: u64,
    pub(crate) number: u64,
}

/// The last call of each server that has made one lately, the latest last.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Serials(Vec<Serial>);

impl Serial {
    pub(crate) fn put(self, bytes: &mut Vec<u8>) {
        bytes.put_u64_le(self.sender);
        bytes.put_u64_le(self.number);
    }

    pub(crate) fn get(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        Ok(Self { sender: bytes.try_get_u64_le()?, number: bytes.try_get_u64_le()? })
    }
}

impl Serials {
    pub(super) const BYTES_MAX: usize = 4 + 16 * REPLICAS_MAX;

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether a call is not after its sender's last.
    pub(super) fn has_had(&self, serial: Serial) -> bool {
        self.0.iter().any(|it| it.sender == serial.sender && it.number >= serial.number)
    }

    /// Returns `false` for such a call.
    pub(super) fn note(&mut self, serial: Serial) -> bool {
        if self.has_had(serial) {
            return false;
        }
        self.0.retain(|it| it.sender != serial.sender);
        self.0.extend(Some(serial).filter(|it| it.sender != 0));
        self.0.drain(..self.0.len().saturating_sub(REPLICAS_MAX));
        true
    }

    pub(super) fn put(&self, bytes: &mut Vec<u8>) {
        bytes.put_u32_le(self.0.len() as u32);
        self.0.iter().for_each(|serial| serial.put(bytes));
    }

    pub(super) fn get(bytes: &mut &[u8]) -> Result<Self, Malformed> {
        let senders = bytes.try_get_u32_le()? as usize;
        Malformed::unless(senders <= REPLICAS_MAX, "it has too many senders")?;
        let serials: Vec<_> = (0..senders).map(|_| Serial::get(bytes)).collect::<Result<_, _>>()?;
        Malformed::unless(serials.iter().all(|it| it.sender != 0), "a call has no sender")?;
        Ok(Self(serials))
    }
}
