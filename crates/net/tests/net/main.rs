mod budget;
mod link;
mod listener;
mod log;
