-- Every change to a job record. Redis runs a script as one step, so none is ever seen half done.
-- ARGV holds the name of a transition, the job's id, and then the transition's own arguments.
-- A client that never heard the answer asks again, so each transition is safe to repeat.
--
--   recon:job:ID                      hash     the record of a job, or of a part of a split job
--   recon:index:OWNER:SOLVER:STATUS   zset     ids by sequence number; the last two may be "*"
--   recon:queued                      zset     ids of waiting jobs, by when they began to wait
--   recon:offered[:long]              zset     those of a lane, by when their message was last sent
--   recon:reached[:long]              string   when the message of its last claimed job was sent
--   recon:leases                      zset     ids of running jobs, by when their lease runs out
--   recon:expiry                      zset     ids of ended jobs, by when they are to be removed
--   recon:idempotency:OWNER:DIGEST    string   the id of the job that first used a key
--   recon:parts:ID                    set      ids of a split job's parts that wait or run
--   recon:summaries:ID                hash     how each of its finished parts went, by index
--   recon:litter                      set      folders of split jobs that have failed, been canceled or been planned again
--   recon:label:OWNER:DIGEST          zset     ids of the jobs with one label, by sequence number
--   recon:endings:OWNER               zset     ids of ended jobs, by their place in the feed
--   recon:last-ending                 string   the last place that was given out
--   recon:held:LANE:OWNER             list     ids of waiting jobs that have no message yet
--   recon:turns                       hash     for each LANE:OWNER, the job that has its message
--   recon:totals                      hash     counts and durations of ended jobs, for metrics
--   recon:pairing                     string   the name that the storage has too; see pairing.py
--   recon:pairing:kept                set      ids of jobs whose arrays stay without a record
--   recon:ended                       channel  ids of jobs as they end or are deleted
--
-- A split job is claimed once, to be planned. It then stays `running` without a lease, while its
-- parts have their own. Claiming a part queues the next, so a job has only one message waiting
-- however many parts it has, and split jobs take turns. The last part to finish queues one more,
-- which gathers them. A part's record goes when it ends, and a part that fails ends its job.
--
-- Celery delivers in the order of sending. So each key's name has only one message waiting in a
-- lane, and its other jobs are held back until that job has been taken. Names then take turns.
--
-- The script answers with the transition's result, and with the ids that now need a message.

local queued, leases, expiry = 'recon:queued', 'recon:leases', 'recon:expiry'
local offered = { short = 'recon:offered', long = 'recon:offered:long' }
local reached = { short = 'recon:reached', long = 'recon:reached:long' }

-- One clock, the server's, so that machines which disagree about the time cannot steal leases.
local clock = redis.call('TIME')
local now = string.format('%d.%06d', clock[1], clock[2])

local function record(id) return 'recon:job:' .. id end
local function get(id, field) return redis.call('HGET', record(id), field) end
local function set(id, ...) redis.call('HSET', record(id), ...) end
local function whole(id) return redis.call('HGETALL', record(id)) end
local function lane(id) return get(id, 'lane') or 'short' end

local function indexes(id, status)
  local stem = 'recon:index:' .. get(id, 'owner') .. ':'
  return { stem .. '*:' .. status, stem .. get(id, 'solver') .. ':' .. status }
end

local function label_indexes(id) return string.gmatch(get(id, 'label_indexes') or '', '%S+') end

local due, lines = {}, {}

local function offer(id)
  redis.call('ZADD', offered[lane(id)], now, id)
  table.insert(due, id)
end

-- Give a line's message to its next job, unless the one that has it still waits for a worker.
local function advance(line)
  local holder = redis.call('HGET', 'recon:turns', line)
  if holder and get(holder, 'status') == 'queued' and get(holder, 'line') then return end
  repeat
    holder = redis.call('LPOP', 'recon:held:' .. line)
  until not holder or get(holder, 'status') == 'queued'
  if not holder then return redis.call('HDEL', 'recon:turns', line) end
  redis.call('HSET', 'recon:turns', line, holder)
  offer(holder)
end

local function leave_line(id)
  local line = get(id, 'line')
  if not line then return end
  redis.call('HDEL', record(id), 'line')
  lines[line] = true
end

-- A job that is queued again has had its turn, and where there are no keys there is one line.
local function join_line(id)
  local owner = get(get(id, 'parent') or id, 'owner')
  if owner == '' or get(id, 'attempts') ~= '0' then return offer(id) end
  local line = lane(id) .. ':' .. owner
  set(id, 'line', line)
  redis.call('RPUSH', 'recon:held:' .. line, id)
  lines[line] = true
end

-- Places follow the clock, so that they go on rising even if Redis loses its last writes.
local function add_to_feed(id)
  local place = math.max(clock[1] * 1e6 + clock[2], (redis.call('GET', 'recon:last-ending') or 0) + 1)
  redis.call('SET', 'recon:last-ending', string.format('%.0f', place))
  redis.call('ZADD', 'recon:endings:' .. get(id, 'owner'), string.format('%.0f', place), id)
end

local function enter(id, status)
  for _, index in ipairs(indexes(id, status)) do redis.call('ZADD', index, get(id, 'sequence'), id) end
  if status == 'queued' then
    redis.call('ZADD', queued, now, id)
    join_line(id)
  end
end

local function unschedule(id)
  for _, schedule in ipairs({ queued, offered.short, offered.long, leases, expiry }) do
    redis.call('ZREM', schedule, id)
  end
end

local function leave(id, status)
  for _, index in ipairs(indexes(id, status)) do redis.call('ZREM', index, id) end
  unschedule(id)
  leave_line(id)
end

-- Any move ends the current attempt: its token and its lease go.
local function move(id, status)
  leave(id, get(id, 'status'))
  enter(id, status)
  set(id, 'status', status)
  redis.call('HDEL', record(id), 'token')
end

local function remove(id)
  if not get(id, 'status') then return end
  leave(id, '*')
  leave(id, get(id, 'status'))
  for index in label_indexes(id) do redis.call('ZREM', index, id) end
  redis.call('ZREM', 'recon:endings:' .. get(id, 'owner'), id)
  redis.call('DEL', record(id))
end

local function remove_parts(id)
  for _, part in ipairs(redis.call('SMEMBERS', 'recon:parts:' .. id)) do remove(part) end
  redis.call('DEL', 'recon:parts:' .. id, 'recon:summaries:' .. id)
end

-- No API key can have the name of a part's owner, so no request can reach a part.
local function queue_part(id, index)
  local part = redis.sha1hex(id .. '/' .. index):sub(1, 32)
  set(part, 'version', get(id, 'version'), 'id', part, 'sequence', get(id, 'sequence'),
      'solver', get(id, 'solver'), 'owner', '#parts', 'status', 'queued', 'attempts', 0,
      'created_at', now, 'retention', get(id, 'retention'), 'order', get(id, 'part_order'),
      'lane', 'long', 'parent', id, 'index', index)
  redis.call('SADD', 'recon:parts:' .. id, part)
  enter(part, 'queued')
end

-- Durations are counted under the power of two that is next above them, in seconds.
local function tally(id, kind, seconds)
  local stem = kind .. ':' .. get(id, 'solver') .. ':'
  local power = string.format('%d', math.ceil(math.log(math.max(seconds, 1e-3)) / math.log(2)))
  redis.call('HINCRBY', 'recon:totals', stem .. power, 1)
  redis.call('HINCRBYFLOAT', 'recon:totals', stem .. 'sum', seconds)
end

local function conclude(id, status, outcome)
  id = get(id, 'parent') or id
  local expires = string.format('%.6f', now + get(id, 'retention'))
  move(id, status)
  set(id, 'finished_at', now, 'expires_at', expires, 'outcome', outcome)
  redis.call('ZADD', expiry, expires, id)
  redis.call('HINCRBY', 'recon:totals', 'ended:' .. get(id, 'solver') .. ':' .. status, 1)
  redis.call('HINCRBY', 'recon:totals', 'key:' .. get(id, 'owner') .. ':' .. status, 1)
  add_to_feed(id)
  if get(id, 'started_at') then
    tally(id, 'waited', get(id, 'started_at') - get(id, 'created_at'))
    tally(id, 'ran', now - get(id, 'started_at'))
  end
  remove_parts(id)
  if get(id, 'folder') and status ~= 'succeeded' then redis.call('SADD', 'recon:litter', get(id, 'folder')) end
  redis.call('PUBLISH', 'recon:ended', id)
end

local function requeue(id)
  move(id, 'queued')
  redis.call('HDEL', record(id), 'progress', 'started_at')
  return 1
end

local function lose(id, max_attempts, outcome)
  if redis.call('HINCRBY', record(id), 'losses', 1) < tonumber(max_attempts) then return requeue(id) end
  conclude(id, 'failed', outcome)
  return 0
end

local transitions = {}

function transitions.create(id, version, solver, owner, order, retention, most_queued, key, own_lane,
                            labels)
  if get(id, 'status') then return whole(id) end
  local first = key ~= '' and redis.call('GET', key)
  if first and get(first, 'status') then return whole(first) end
  if redis.call('ZCARD', 'recon:index:' .. owner .. ':*:queued') >= tonumber(most_queued) then
    return {}
  end
  if key ~= '' then
    redis.call('SET', key, id)
    set(id, 'idempotency_key', key)
  end
  set(id, 'version', version, 'id', id, 'sequence', redis.call('INCR', 'recon:sequence'),
      'solver', solver, 'owner', owner, 'status', 'queued', 'attempts', 0, 'created_at', now,
      'retention', retention, 'order', order, 'lane', own_lane, 'label_indexes', labels)
  for index in label_indexes(id) do redis.call('ZADD', index, get(id, 'sequence'), id) end
  enter(id, '*')
  enter(id, 'queued')
  return whole(id)
end

function transitions.claim(id, token, lease, progress)
  if get(id, 'token') == token then return whole(id) end
  if get(id, 'status') ~= 'queued' then return {} end
  local sent = redis.call('ZSCORE', offered[lane(id)], id)
  if sent then redis.call('SET', reached[lane(id)], sent) end
  move(id, 'running')
  set(id, 'token', token, 'started_at', now, 'progress', progress)
  local attempts, parent = redis.call('HINCRBY', record(id), 'attempts', 1), get(id, 'parent')
  redis.call('ZADD', leases, now + lease, id)
  if parent and attempts == 1 and get(id, 'index') + 1 < tonumber(get(parent, 'parts_total')) then
    queue_part(parent, get(id, 'index') + 1)
  end
  return whole(id)
end

function transitions.renew(id, token, lease, progress)
  if get(id, 'token') ~= token then return 0 end
  set(get(id, 'parent') or id, 'progress', progress)
  redis.call('ZADD', leases, now + lease, id)
  return 1
end

function transitions.finish(id, token, status, outcome, progress, job)
  if get(job, 'finished_by') == token then return 1 end
  if get(id, 'token') ~= token then return 0 end
  set(job, 'progress', progress, 'finished_by', token)
  conclude(id, status, outcome)
  return 1
end

function transitions.spread(id, token, folder, total, part_order, version)
  if get(id, 'folder') == folder then return 1 end
  if get(id, 'token') ~= token then return 0 end
  move(id, 'running')
  set(id, 'folder', folder, 'parts_total', total, 'parts_done', 0, 'part_order', part_order,
      'version', version)
  queue_part(id, 0)
  return 1
end

-- A part whose worker cannot read the plan sends its job back to the start. Workers of two
-- releases could do that to each other for ever, so the job ends with `outcome` after a few turns.
function transitions.replan(id, token, outcome)
  if get(id, 'token') ~= token then return 0 end
  local job = get(id, 'parent')
  if redis.call('HINCRBY', record(job), 'replans', 1) > 3 then
    conclude(job, 'failed', outcome)
    return 0
  end
  redis.call('SADD', 'recon:litter', get(job, 'folder'))
  redis.call('HDEL', record(job), 'folder', 'parts_total', 'parts_done', 'part_order')
  remove_parts(job)
  return requeue(job)
end

-- Returns how many of the job's parts are done, or 0 if this one is no longer the caller's.
function transitions.finish_part(id, token, summary)
  if get(id, 'token') ~= token then return 0 end
  local parent = get(id, 'parent')
  redis.call('HSET', 'recon:summaries:' .. parent, get(id, 'index'), summary)
  redis.call('SREM', 'recon:parts:' .. parent, id)
  remove(id)
  local done = redis.call('HINCRBY', record(parent), 'parts_done', 1)
  if done == tonumber(get(parent, 'parts_total')) then queue_part(parent, done) end
  return done
end

function transitions.hand_back(id, token)
  if get(id, 'token') ~= token then return 0 end
  return requeue(id)
end

function transitions.abandon(id, token, max_attempts, outcome)
  if get(id, 'token') ~= token then return 0 end
  return lose(id, max_attempts, outcome)
end

function transitions.expire(id, max_attempts, outcome)
  local deadline = redis.call('ZSCORE', leases, id)
  if not deadline or tonumber(deadline) > tonumber(now) then return 0 end
  return lose(id, max_attempts, outcome)
end

-- Of many reapers that find a message lost, one gets to send it again.
function transitions.offer(id, before, own_lane)
  local sent = redis.call('ZSCORE', offered[own_lane], id)
  if not sent or tonumber(sent) > tonumber(before) then return 0 end
  -- Release c8b7d77 knows only the short lane, and leaves its jobs' entries in the other.
  if get(id, 'status') ~= 'queued' then
    redis.call('ZREM', offered[own_lane], id)
    return 0
  end
  offer(id)
  return 1
end

-- A job that waits for memory on one worker must not keep its key's other jobs from the rest.
function transitions.pass_turn(id)
  leave_line(id)
  return 1
end

-- Older releases take and end jobs without passing the turn on.
function transitions.advance(_, line)
  lines[line] = true
  return 1
end

-- They also end jobs without adding them to the feed.
function transitions.add_to_feed(id)
  if get(id, 'finished_at') and not redis.call('ZSCORE', 'recon:endings:' .. get(id, 'owner'), id) then
    add_to_feed(id)
  end
  return 1
end

function transitions.cancel(id)
  local status = get(id, 'status')
  if status == 'queued' or status == 'running' then conclude(id, 'canceled', '{}') end
  return whole(id)
end

function transitions.delete(id)
  if not get(id, 'status') then return 0 end
  if get(id, 'idempotency_key') then redis.call('DEL', get(id, 'idempotency_key')) end
  remove_parts(id)
  remove(id)
  redis.call('PUBLISH', 'recon:ended', id)
  return 1
end

local subject = ARGV[2]
-- A server that evicts keys can take a record and leave its id behind. Release c8b7d77 ends a
-- split job and leaves its parts.
local parent = get(subject, 'parent')
if parent and get(parent, 'status') ~= 'running' then
  remove(subject)
  remove_parts(parent)
end
if not get(subject, 'status') then unschedule(subject) end

local result = transitions[ARGV[1]](unpack(ARGV, 2))
for line in pairs(lines) do advance(line) end
return { result, due }
