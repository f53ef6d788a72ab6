mod default_policy;
mod formats;
mod replay;
