-- Every change to a job record. Redis runs a script as one step, so none is ever seen half done.
-- ARGV holds the name of a transition, the job's id, and then the transition's own arguments.
--
--   recon:job:ID                hash    the record
--   recon:index:SOLVER:STATUS   zset    ids by sequence number; either part may be "*"
--   recon:leases                zset    ids of running jobs, by the time their lease runs out
--   recon:idempotency:DIGEST    string  the id of the job that first used a key
--   recon:ended                 channel ids of jobs as they end or are deleted

local id = ARGV[2]
local record = 'recon:job:' .. id
local leases = 'recon:leases'

-- One clock, the server's, so that machines which disagree about the time cannot steal leases.
local clock = redis.call('TIME')
local now = string.format('%d.%06d', clock[1], clock[2])

local function get(field) return redis.call('HGET', record, field) end
local function set(...) redis.call('HSET', record, ...) end

local function indexes(status)
  return { 'recon:index:*:' .. status, 'recon:index:' .. get('solver') .. ':' .. status }
end

local function enter(status)
  for _, index in ipairs(indexes(status)) do redis.call('ZADD', index, get('sequence'), id) end
end

local function leave(status)
  for _, index in ipairs(indexes(status)) do redis.call('ZREM', index, id) end
end

-- Any move ends the current attempt: its token and its lease go.
local function move(status)
  leave(get('status'))
  enter(status)
  set('status', status)
  redis.call('HDEL', record, 'token')
  redis.call('ZREM', leases, id)
end

local function conclude(status, outcome)
  move(status)
  set('finished_at', now, 'outcome', outcome)
  redis.call('PUBLISH', 'recon:ended', id)
end

local transitions = {}

function transitions.create(version, solver, order, key)
  if key ~= '' then
    local first = redis.call('GET', key)
    if first then return redis.call('HGETALL', 'recon:job:' .. first) end
    redis.call('SET', key, id)
    set('idempotency_key', key)
  end
  set('version', version, 'id', id, 'sequence', redis.call('INCR', 'recon:sequence'),
      'solver', solver, 'status', 'queued', 'attempts', 0, 'created_at', now, 'order', order)
  enter('*')
  enter('queued')
  return redis.call('HGETALL', record)
end

function transitions.claim(token, lease, progress)
  if get('status') ~= 'queued' then return {} end
  move('running')
  set('token', token, 'started_at', now, 'progress', progress)
  redis.call('HINCRBY', record, 'attempts', 1)
  redis.call('ZADD', leases, now + lease, id)
  return redis.call('HGETALL', record)
end

function transitions.renew(token, lease, progress)
  if get('token') ~= token then return 0 end
  set('progress', progress)
  redis.call('ZADD', leases, now + lease, id)
  return 1
end

function transitions.finish(token, status, outcome, progress)
  -- A worker that never heard the answer asks again, and must not be told that it lost.
  if get('finished_by') == token then return 1 end
  if get('token') ~= token then return 0 end
  set('progress', progress, 'finished_by', token)
  conclude(status, outcome)
  return 1
end

function transitions.cancel()
  local status = get('status')
  if status == 'queued' or status == 'running' then conclude('canceled', '{}') end
  return redis.call('HGETALL', record)
end

function transitions.expire(max_attempts, outcome)
  local deadline = redis.call('ZSCORE', leases, id)
  if not deadline or tonumber(deadline) > tonumber(now) then return 0 end
  if tonumber(get('attempts')) >= tonumber(max_attempts) then
    conclude('failed', outcome)
    return 0
  end
  move('queued')
  redis.call('HDEL', record, 'progress', 'started_at')
  return 1
end

function transitions.delete()
  if not get('status') then return 0 end
  leave('*')
  leave(get('status'))
  redis.call('ZREM', leases, id)
  if get('idempotency_key') then redis.call('DEL', get('idempotency_key')) end
  redis.call('DEL', record)
  redis.call('PUBLISH', 'recon:ended', id)
  return 1
end

return transitions[ARGV[1]](unpack(ARGV, 3))
