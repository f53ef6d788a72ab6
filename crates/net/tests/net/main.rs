mod budget;
mod link;
mod listener;
