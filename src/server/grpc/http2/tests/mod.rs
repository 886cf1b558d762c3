//! The `h2` crate's client is the independent reader of the protocol here. Frames that it would
//! never send are written by hand.

mod frames;
mod headers;
mod stock_client;
