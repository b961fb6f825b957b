/**
 * Gives a function whose calls in one turn of the event loop are answered together. `answer` gives a promise for each.
 * Handlers on one table are woken together, so this costs them no waiting.
 */
export function gather<Question, Answer>(
  answer: (questions: Question[]) => Promise<Promise<Answer>[]>,
): (question: Question) => Promise<Answer> {
  let open: { questions: Question[]; answers: Promise<Promise<Answer>[]> } | undefined;
  return async (question) => {
    if (!open) {
      const questions: Question[] = [];
      const answers = new Promise(process.nextTick).then(() => {
        open = undefined;
        return answer(questions);
      });
      open = { questions, answers };
    }
    const at = open.questions.push(question) - 1;
    return (await open.answers)[at] as Promise<Answer>;
  };
}
