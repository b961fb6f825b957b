-- One row for each handler. Public: columns may be added at the end, but never changed.
create or replace view rowcall.status as
select name, "table", pending, retrying, dead, lag_seconds, paused, workers, stalled, scheduled, braked
from rowcall.backlog(false);
