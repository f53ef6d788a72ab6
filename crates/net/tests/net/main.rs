mod link;
mod listener;
mod log;
