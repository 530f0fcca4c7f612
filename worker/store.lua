-- Every change to a job record. Redis runs a script as one step, so none is ever seen half done.
-- ARGV holds the name of a transition, the job's id, and then the transition's own arguments.
-- A client that never heard the answer asks again, so each transition is safe to repeat.
--
--   recon:job:ID                      hash     the record
--   recon:index:OWNER:SOLVER:STATUS   zset     ids by sequence number; the last two may be "*"
--   recon:queued                      zset     ids of waiting jobs, by when they began to wait
--   recon:offered                     zset     the same, by when their message was last sent
--   recon:reached                     string   when the message of the last claimed job was sent
--   recon:leases                      zset     ids of running jobs, by when their lease runs out
--   recon:expiry                      zset     ids of ended jobs, by when they are to be removed
--   recon:idempotency:OWNER:DIGEST    string   the id of the job that first used a key
--   recon:totals                      hash     counts and durations of ended jobs, for metrics
--   recon:ended                       channel  ids of jobs as they end or are deleted

local id = ARGV[2]
local record = 'recon:job:' .. id
local queued, offered, leases, expiry = 'recon:queued', 'recon:offered', 'recon:leases', 'recon:expiry'

-- One clock, the server's, so that machines which disagree about the time cannot steal leases.
local clock = redis.call('TIME')
local now = string.format('%d.%06d', clock[1], clock[2])

local function get(field) return redis.call('HGET', record, field) end
local function set(...) redis.call('HSET', record, ...) end
local function whole() return redis.call('HGETALL', record) end

local function indexes(status)
  local stem = 'recon:index:' .. get('owner') .. ':'
  return { stem .. '*:' .. status, stem .. get('solver') .. ':' .. status }
end

local function enter(status)
  for _, index in ipairs(indexes(status)) do redis.call('ZADD', index, get('sequence'), id) end
  if status == 'queued' then
    redis.call('ZADD', queued, now, id)
    redis.call('ZADD', offered, now, id)
  end
end

local function unschedule()
  for _, schedule in ipairs({ queued, offered, leases, expiry }) do redis.call('ZREM', schedule, id) end
end

local function leave(status)
  for _, index in ipairs(indexes(status)) do redis.call('ZREM', index, id) end
  unschedule()
end

-- Any move ends the current attempt: its token and its lease go.
local function move(status)
  leave(get('status'))
  enter(status)
  set('status', status)
  redis.call('HDEL', record, 'token')
end

-- Durations are counted under the power of two that is next above them, in seconds.
local function tally(kind, seconds)
  local stem = kind .. ':' .. get('solver') .. ':'
  local power = string.format('%d', math.ceil(math.log(math.max(seconds, 1e-3)) / math.log(2)))
  redis.call('HINCRBY', 'recon:totals', stem .. power, 1)
  redis.call('HINCRBYFLOAT', 'recon:totals', stem .. 'sum', seconds)
end

local function conclude(status, outcome)
  local expires = string.format('%.6f', now + get('retention'))
  move(status)
  set('finished_at', now, 'expires_at', expires, 'outcome', outcome)
  redis.call('ZADD', expiry, expires, id)
  redis.call('HINCRBY', 'recon:totals', 'ended:' .. get('solver') .. ':' .. status, 1)
  if get('started_at') then
    tally('waited', get('started_at') - get('created_at'))
    tally('ran', now - get('started_at'))
  end
  redis.call('PUBLISH', 'recon:ended', id)
end

local function requeue()
  move('queued')
  redis.call('HDEL', record, 'progress', 'started_at')
  return 1
end

local function lose(max_attempts, outcome)
  if redis.call('HINCRBY', record, 'losses', 1) < tonumber(max_attempts) then return requeue() end
  conclude('failed', outcome)
  return 0
end

local transitions = {}

function transitions.create(version, solver, owner, order, retention, most_queued, key)
  if get('status') then return whole() end
  local first = key ~= '' and redis.call('GET', key)
  local earlier = first and redis.call('HGETALL', 'recon:job:' .. first) or {}
  if #earlier > 0 then return earlier end
  if redis.call('ZCARD', queued) >= tonumber(most_queued) then return {} end
  if key ~= '' then
    redis.call('SET', key, id)
    set('idempotency_key', key)
  end
  set('version', version, 'id', id, 'sequence', redis.call('INCR', 'recon:sequence'),
      'solver', solver, 'owner', owner, 'status', 'queued', 'attempts', 0, 'created_at', now,
      'retention', retention, 'order', order)
  enter('*')
  enter('queued')
  return whole()
end

function transitions.claim(token, lease, progress)
  if get('token') == token then return whole() end
  if get('status') ~= 'queued' then return {} end
  redis.call('SET', 'recon:reached', redis.call('ZSCORE', offered, id))
  move('running')
  set('token', token, 'started_at', now, 'progress', progress)
  redis.call('HINCRBY', record, 'attempts', 1)
  redis.call('ZADD', leases, now + lease, id)
  return whole()
end

function transitions.renew(token, lease, progress)
  if get('token') ~= token then return 0 end
  set('progress', progress)
  redis.call('ZADD', leases, now + lease, id)
  return 1
end

function transitions.finish(token, status, outcome, progress)
  if get('finished_by') == token then return 1 end
  if get('token') ~= token then return 0 end
  set('progress', progress, 'finished_by', token)
  conclude(status, outcome)
  return 1
end

function transitions.hand_back(token)
  if get('token') ~= token then return 0 end
  return requeue()
end

function transitions.abandon(token, max_attempts, outcome)
  if get('token') ~= token then return 0 end
  return lose(max_attempts, outcome)
end

function transitions.expire(max_attempts, outcome)
  local deadline = redis.call('ZSCORE', leases, id)
  if not deadline or tonumber(deadline) > tonumber(now) then return 0 end
  return lose(max_attempts, outcome)
end

-- Of many reapers that find a message lost, one gets to send it again.
function transitions.offer(before)
  local sent = redis.call('ZSCORE', offered, id)
  if not sent or tonumber(sent) > tonumber(before) then return 0 end
  redis.call('ZADD', offered, now, id)
  return 1
end

function transitions.cancel()
  local status = get('status')
  if status == 'queued' or status == 'running' then conclude('canceled', '{}') end
  return whole()
end

function transitions.delete()
  if not get('status') then return 0 end
  leave('*')
  leave(get('status'))
  if get('idempotency_key') then redis.call('DEL', get('idempotency_key')) end
  redis.call('DEL', record)
  redis.call('PUBLISH', 'recon:ended', id)
  return 1
end

-- A server that evicts keys can take a record and leave its id behind.
if not get('status') then unschedule() end

return transitions[ARGV[1]](unpack(ARGV, 3))
